import gzip
import html
import struct
import warnings

import nibabel as nib
import numpy as np
import pytest

import torchpet
from torchpet.errors import InputWarning
from torchpet.io.images.fine import read_fine_labels
from torchpet.io.images.label_tables import names_of
from torchpet.jobs.anatomy import labels_of

GRID = torchpet.Grid((2, 4, 4), 2.0, 2.0)
VALUES = np.tile(np.int16([0, 1, 2, 2]), (2, 4, 1)).T
NAMES = {1: "Matière <grise>", 2: "L A1 & A2"}
pytestmark = pytest.mark.filterwarnings("error::torchpet.InputWarning")


def text(words):
    return struct.pack(">i", len(words.encode()) + 1) + words.encode() + b"\0"


def footer(version):
    names = {0: "Unknown"} | NAMES
    tags = struct.pack(">iq", 31, 4) + b"\0\0\0\1" + struct.pack(">i", 30) + text("old.xfm")
    if version == 1:
        rows = b"".join(text(name) + bytes(16) for name in names.values())
        return tags + struct.pack(">2i", 1, 3) + text("lut") + rows
    rows = b"".join(struct.pack(">i", k) + text(names[k]) + bytes(16) for k in (2, 0, 1))
    return tags + struct.pack(">3i", 1, -2, 3) + text("lut") + struct.pack(">i", 3) + rows


def save_mgh(path, tags):
    path.write_bytes(gzip.compress(nib.MGHImage(VALUES, GRID.affine).to_bytes() + tags))
    return path


def save_nifti(path, code=None, content=""):
    image = nib.Nifti1Image(VALUES, GRID.affine)
    if code is not None:
        content = content.encode() if isinstance(content, str) else content
        image.header.extensions.append(nib.nifti1.Nifti1Extension(code, content))
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


def afni(name, table):
    pieces = " ".join(f'"{html.escape(piece)}"\n' for piece in (table[:70], table[70:]))
    return f'<AFNI_attributes ><AFNI_atr ni_dimen="2" atr_name="{name}" >\n {pieces}</AFNI_atr>'


LABELS = "".join(f'<Label Key="{k}" Red="1"><![CDATA[{x}]]></Label>' for k, x in NAMES.items())
CARET = f'<?xml version="1.0"?> <CaretExtension><LabelTable>{LABELS}</LabelTable></CaretExtension>'
PAIRS = "\n".join(f' "{k}" "{html.escape(x)}"' for k, x in NAMES.items())
DTABLE = (
    f'<VALUE_LABEL_DTABLE\n ni_type="2*String"\n ni_dimen="2" >\n{PAIRS}\n</VALUE_LABEL_DTABLE>'
)
POINTS = "".join(f'<ATLAS_POINT STRUCT="{html.escape(x)}" VAL="{k}" />' for k, x in NAMES.items())


@pytest.mark.parametrize("version", [1, 2])
def test_freesurfers_colour_table(tmp_path, version):
    assert read_fine_labels(save_mgh(tmp_path / "a.mgz", footer(version)), GRID).names == NAMES
    assert names_of(save_mgh(tmp_path / "a.mgz", b"")) == {}
    table = footer(version).partition(b"xfm\0\0\0\0\1")[2]
    tags = b">\0\0\1" + struct.pack(">iqiiq", 7, 4, 1, 1, len(table)) + table
    assert names_of(save_nifti(tmp_path / "a.nii", 14, tags)) == {0: "Unknown"} | NAMES


@pytest.mark.parametrize(
    ("code", "content"),
    [
        (30, CARET),
        (0, CARET),
        (4, afni("VALUE_LABEL_DTABLE", DTABLE)),
        (4, afni("ATLAS_LABEL_TABLE", POINTS)),
    ],
)
def test_a_table_in_a_nifti_extension(tmp_path, code, content):
    assert read_fine_labels(save_nifti(tmp_path / "a.nii.gz", code, content), GRID).names == NAMES


def test_files_that_the_tools_wrote(shared):
    names = names_of(shared / "data/freesurfer/aparc.a2009s+aseg.mgz")
    assert (names[17], names[11175]) == ("Left-Hippocampus", "ctx_lh_S_temporal_transverse")
    assert names_of(shared / "data/freesurfer/norm.mgz") == {}
    assert names_of(shared / "data/body-ct/example_seg_fast_force_split.nii.gz")[1] == "spleen"


def test_which_names_win(tmp_path):
    def table(name):
        (tmp_path / name).write_text(f"index\tname\n1\t{name}\n")
        return tmp_path / name

    file = save_nifti(tmp_path / "sub-1/sub-1_desc-a_dseg.nii")
    for name in ("dseg.tsv", "desc-a_dseg.tsv", "sub-1/sub-1_desc-b_dseg.tsv"):
        table(name)
    assert names_of(file) == {}
    (tmp_path / "dataset_description.json").write_text("{}")
    assert names_of(file) == {1: "desc-a_dseg.tsv"}
    assert names_of(save_nifti(file, 30, CARET)) == NAMES
    anatomy = torchpet.Anatomy(labels=file, names=table("mine"))
    assert labels_of(anatomy, GRID).names == NAMES | {1: "mine"}
    table(beside := "sub-1/sub-1_desc-a_dseg.tsv")
    assert names_of(file) == {1: beside}


def test_a_damaged_table_costs_only_the_names(tmp_path):
    for file in (
        save_mgh(tmp_path / "a.mgz", footer(2)[:-20]),
        save_nifti(tmp_path / "a.nii", 30, CARET[:-30]),
    ):
        with pytest.warns(InputWarning, match="damaged table of names"):
            labels = read_fine_labels(file, GRID)
        assert labels.present.tolist() == [1, 2] and not labels.names
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for _ in range(100):
            tags = np.frombuffer(footer(2), np.uint8).copy()
            tags[rng.integers(len(tags), size=2)] = rng.integers(256, size=2)
            assert len(names_of(save_mgh(tmp_path / "a.mgz", tags.tobytes()))) <= 4


@pytest.mark.parametrize("content", ["> a comment", afni("HISTORY_NOTE", "3dcalc"), "<Other/>"])
def test_other_extensions_are_passed_over(tmp_path, content):
    assert names_of(save_nifti(tmp_path / "a.nii", 6, content)) == {}
