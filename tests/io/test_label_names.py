import pytest

from torchpet.errors import InputError, InputWarning
from torchpet.io.label_names import read_names

LUT = "#No. Name R G B A\n\n2  Matière-blanche  245 245 245 0\n14 3rd-Ventricle 204 182 142 0\n"
TSV = "name\tindex\tcolor\nMatière-blanche\t2\t#ffffff\n3rd-Ventricle\t14\tn/a\nn/a\t15\tn/a\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [LUT, LUT.replace("\n", "\r\n"), TSV, "Atlas\n" + TSV.replace("\t", ";").replace("ind", "Ind")],
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_copies_read_the_same(tmp_path, text, encoding):
    (tmp_path / "names").write_bytes(text.encode(encoding))
    assert read_names(tmp_path / "names") == {2: "Matière-blanche", 14: "3rd-Ventricle"}


def test_a_guessed_code_page_is_warned_of(tmp_path):
    (tmp_path / "names").write_bytes(TSV.encode("cp1252"))
    with pytest.warns(InputWarning, match="not UTF-8"):
        read_names(tmp_path / "names")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 a\n1 b\n", "line 2 gives label 1 a second name"),
        ("index\tname\n1.5\ta\n", "line 2 has '1.5'"),
        ("1 255 0 0 1 1 1 liver\n", "numbers where a name belongs"),
        ("index\tcolor\n1\tred\n", "no column name"),
        ("liver\nspleen\n", "names no label"),
    ],
)
def test_other_files_are_refused(tmp_path, text, words):
    (tmp_path / "names").write_text(text)
    with pytest.raises(InputError, match=words):
        read_names(tmp_path / "names")
