"""Text files as spreadsheets save them."""

import pytest

from torchpet.errors import InputError
from torchpet.io.label_names import read_names
from torchpet.io.scans.lists.safir import read_crystal_map
from torchpet.io.tables import read_table


def saved(folder, text):
    (path := folder / "a.txt").write_text(text, "utf-8")
    return path


@pytest.mark.parametrize("delimiter, space", [(";", " "), (";", "\xa0"), ("\t", "\u202f")])
def test_thousands_may_be_grouped_by_spaces(tmp_path, delimiter, space):
    text = "1_087|2_000|3\n4|5|6\n7|1_234_567|9\n".replace("|", delimiter).replace("_", space)
    assert read_table(saved(tmp_path, text)).tolist() == [
        [1087, 2000, 3],
        [4, 5, 6],
        [7, 1234567, 9],
    ]


def test_a_row_of_names_may_begin_with_its_colour(tmp_path):
    text = "color\tindex\tname\n# a note\n#ff0000\t1\tputamen\n"
    assert read_names(saved(tmp_path, text)) == {1: "putamen"}
    with pytest.raises(InputError, match="names no label"):
        read_names(saved(tmp_path, "index\tname\n1\t\n"))


def test_a_crystal_map_that_lost_its_last_column_is_refused(tmp_path):
    with pytest.raises(InputError, match="x, y or z is missing"):
        read_crystal_map(saved(tmp_path, "0 0 0 60.0 0.0\n0 1 0 -30.0 52.0\n0 2 0 -30.0 -52.0\n"))
