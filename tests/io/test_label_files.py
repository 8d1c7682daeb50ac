import nibabel as nib
import numpy as np
import PIL.Image
import pytest

import torchpet
from tests.dicom_files import save_boxes, save_segments
from tests.io.test_images import save_dicom
from tests.synthetic_runs import normal_draws, store, store_labelled
from torchpet import Grid, InputError, InputWarning, read_on_grid
from torchpet.io.images import read_image, write_nifti
from torchpet.io.images.fine import read_fine_labels

pytestmark = pytest.mark.filterwarnings(
    "error::torchpet.InputWarning", "ignore:NOT CONVERGED", "ignore:Both runs"
)
GRID = Grid((5, 6, 8), 2.0, 4.0)
LABELS = np.zeros(GRID.shape, np.int32)
LABELS[0, :2, :3], LABELS[2, 3:, 1:3], LABELS[4, 1, 5:] = 17, 53, 2035
BOX = LABELS[0] > 0


def read(path):
    return read_on_grid(path, GRID, labels=True)


def save_nifti(path, values, dtype=None):
    nib.save(nib.Nifti1Image(values.T, GRID.affine, dtype=dtype), path)
    return path


def test_scaled_integers_are_rounded_unless_too_coarse(tmp_path):
    assert (read(save_nifti(tmp_path / "a.nii", 1.0 * LABELS, np.int16)) == LABELS).all()
    with pytest.raises(InputError, match="steps of 7.98"):
        read(save_nifti(tmp_path / "a.nii", 1.0 * LABELS, np.uint8))


def test_a_mask_a_volume(tmp_path):
    masks = np.array([LABELS == k for k in (0, 17, 53, 2035)], np.int32)
    by_volume = np.searchsorted([0, 17, 53, 2035], LABELS)
    assert (read(save_nifti(tmp_path / "a.nii", 255 * masks[1:])) == by_volume).all()
    nib.save(nib.MGHImage((masks[1:] * LABELS).T, GRID.affine), tmp_path / "a.mgz")
    assert (read(tmp_path / "a.mgz") == LABELS).all()
    (tmp_path / "a.tsv").write_text("index\tname\n2\tputamen\n")
    assert read_fine_labels(tmp_path / "a.nii", GRID).names == {2: "putamen"}
    with pytest.warns(InputWarning, match="background"):
        padded = np.pad(by_volume, 1)
        np.save(tmp_path / "a.npy", [padded == k for k in range(4)])
        assert (read_on_grid(tmp_path / "a.npy", Grid(padded.shape), labels=True) == padded).all()
    with pytest.raises(InputError, match="probabilities"):
        read(save_nifti(tmp_path / "a.nii", masks / 2))


def test_a_palettes_indices_are_the_labels(tmp_path):
    indices = np.array([[0, 1], [3, 2]], np.uint8)
    picture = PIL.Image.fromarray(indices)
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 255, 0, 0])
    picture.save(tmp_path / "a.png")
    assert (read_on_grid(tmp_path / "a.png", Grid((2, 2)), labels=True) == indices).all()


def test_segments_keep_their_numbers_names_and_planes(tmp_path):
    frames = [(k, 4 * plane - 8, LABELS[plane] == k) for plane, k in ((4, 2035), (0, 17), (2, 53))]
    path = save_segments(tmp_path / "a.dcm", frames)
    assert (read(path) == LABELS).all()
    assert read_fine_labels(path, GRID).names == {k: f"part {k}" for k in (17, 53, 2035)}
    assert (read(f"{path}:part_53") == LABELS * (LABELS == 53)).all()
    with pytest.raises(InputError, match="segmentation, not an image"):
        read_image(path)
    maps = [(17, -8, LABELS[0]), (53, 0, LABELS[2])]
    assert (read(save_segments(path, maps, "LABELMAP")) == LABELS % 2035).all()


def test_overlaps_and_fractions_are_warned_of(tmp_path):
    path = save_segments(tmp_path / "a.dcm", [(1, 0, BOX), (2, 0, BOX | True)])
    with pytest.warns(InputWarning, match=r"lose some: 2 \(part 2\)"):
        assert (read(path)[2] == 2 - BOX).all()
    frames = [(1, 0, 100 + 100 * BOX), (1, 4, 0 * BOX)]
    with pytest.warns(InputWarning, match="fractional"):
        found = read(save_segments(path, frames, "FRACTIONAL", MaximumFractionalValue=255))
    assert (found[2] == BOX).all() and found.sum() == BOX.sum()


def test_contours_are_filled_with_their_holes(tmp_path):
    ring = [box for z in (-8, -4) for box in ((-8, -2, -6, 0, z), (-6, -4, -4, -2, z))]
    path = save_boxes(save_dicom(tmp_path) / "rt", {3: ring, 7: [(2, 8, 2, 4, 8)]})
    expected = np.zeros(GRID.shape)
    expected[:2, :3, :3], expected[:2, 1, 1], expected[4, 4, 5:] = 3, 0, 7
    assert (read(path) == expected).all() and (read(tmp_path) == expected).all()
    fine = read_fine_labels(path, GRID)
    assert fine.names == {3: "roi 3", 7: "roi 7"} and not fine.outside
    assert np.mean(fine.values == 3) == np.mean(expected == 3)
    assert read_image(tmp_path).values.shape == (3, 4, 5)
    with pytest.raises(InputError, match="RT structure set, not an image"):
        read_image(path)
    with pytest.warns(InputWarning, match=r"left out: 9 \(roi 9\)"):
        read(save_boxes(path, {3: ring, 9: []}))


def test_a_table_loses_no_label(tmp_path):
    run = store(tmp_path / "run", normal_draws((2, 8, 4, 4)))
    fine = np.zeros((32, 32), int)
    fine[12, 12], fine[16:20, 20:28], fine[:4, :4] = 1, 2, 3
    write_nifti(tmp_path / "a.nii", fine, Grid(fine.shape, 0.5))
    table = torchpet.regions(run, tmp_path / "a.nii")
    assert table["pixels"].tolist() == [1, 1, 0]
    assert "50%" in table["warning"][1] and "outside" in table["warning"][2]


def test_a_number_with_two_names_is_warned_of(tmp_path):
    a, b = (
        store_labelled(tmp_path / name, np.ones((8, 8)), normal_draws((2, 8, 1)), names={1: name})
        for name in ("liver", "lung")
    )
    with pytest.warns(InputWarning, match="different names"):
        torchpet.compare(a, b)
