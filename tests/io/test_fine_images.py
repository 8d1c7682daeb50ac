import nibabel
import numpy as np
import pytest

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.grid.fine import Cells, factors_for
from torchpet.grid.grid import centred_affine
from torchpet.io.images import write_nifti
from torchpet.io.images.fine import read_fine_image, read_fine_labels

GRID = Grid((8, 8), 4.0, 4.0)


def saved(folder, volume, size=1.0, shift=(0, 0, 0)):
    affine = centred_affine(volume.shape, (size, size, size))
    affine[:3, 3] += shift
    write_nifti(folder / "image.nii", volume, Cells(volume.shape, affine))
    return folder / "image.nii"


@pytest.mark.parametrize(("size", "factor"), [(1, 4), (2, 2), (4, 1)])
def test_aligned_images_are_copied(tmp_path, size, factor):
    volume = np.random.default_rng(0).integers(0, 9, (8 * factor,) * 3)
    file, grid = saved(tmp_path, volume, size), Grid((8, 8, 8), 4.0, 4.0)
    labels, image = read_fine_labels(file, grid), read_fine_image(file, grid)
    assert (labels.values.dtype, image.dtype) == (np.int32, np.float32) and not labels.outside
    np.testing.assert_array_equal(labels.values, volume)
    np.testing.assert_array_equal(image, volume)


def test_cells_suit_the_file_and_the_memory():
    shifted = GRID.affine + np.outer([1, 0, 0, 0], [0, 0, 0, 2])
    assert factors_for(shifted, GRID, sharp=True) == (1, 2)
    assert factors_for(shifted, GRID, sharp=False) == (1, 1)
    fine = centred_affine((9, 9, 9), (0.5, 0.5, 0.5))
    assert factors_for(fine, Grid((127, 128, 128), 2.0, 4.0), sharp=True) == (4, 2, 2)


def test_a_plane_takes_the_slice_at_its_centre(tmp_path):
    volume = np.zeros((5, 32, 40), int)
    volume[:, 4:8, 8:12], volume[1, 20, 20], volume[2, 10, :8], volume[2, 12, :2] = 1, 2, 3, 4
    labels = read_fine_labels(saved(tmp_path, volume), GRID)
    np.testing.assert_array_equal(labels.values, volume[2, :, 4:-4])
    assert labels.outside == {2: 1, 3: 0.5, 4: 1} and labels.listed.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("grid", [GRID, Grid((1, 8, 8), 4.0, 4.0)])
def test_no_label_is_lost(tmp_path, grid):
    volume = np.zeros((1, 128, 128), int)
    volume[0, 40:44, 80:84] = np.arange(1, 17).reshape(4, 4)  # all in one cell
    labels = read_fine_labels(saved(tmp_path, volume, 0.25), grid)
    assert labels.present.tolist() == list(range(1, 17)) and not labels.outside
    assert np.abs(np.argwhere(labels.values)[:, -2:] - [10, 20]).max() <= 2


def test_freesurfers_format_is_read(tmp_path):
    volume = np.random.default_rng(0).integers(0, 9, (1, 16, 16), np.int32)
    affine = centred_affine(volume.shape, (2, 2, 2))
    nibabel.save(nibabel.MGHImage(volume.T, affine), tmp_path / "aseg.mgz")
    np.testing.assert_array_equal(read_fine_labels(tmp_path / "aseg.mgz", GRID).values, volume[0])


@pytest.mark.parametrize(
    ("read", "values", "words"),
    [
        (read_fine_labels, np.full((8, 8), 0.5), "whole numbers"),
        (read_fine_labels, np.zeros((8, 8)), "marks no region"),
        (read_fine_labels, np.ones((12, 8)), "1 to 4 times"),
        (read_fine_labels, np.ones((40, 40)), "1 to 4 times"),
        (
            read_fine_labels,
            np.arange(1024).reshape(32, 32),
            "1,023 labels, beyond the limit of 1000",
        ),
        (read_fine_labels, 3, "must be a file"),
        (read_fine_image, np.full((16, 16), 7), "it is 7 all over"),
    ],
)
def test_bad_arrays_are_refused(read, values, words):
    with pytest.raises(InputError, match=words):
        read(values, GRID)


def test_images_that_lie_elsewhere_are_refused(tmp_path):
    volume = np.zeros((1, 64, 64), int)
    volume[0, 0, 0] = 1
    with pytest.raises(InputError, match="none of its labels lies within"):
        read_fine_labels(saved(tmp_path, volume), GRID)
    for read in (read_fine_labels, read_fine_image):
        with pytest.raises(InputError, match=r"does not overlap.*\(500, 0, 0\)"):
            read(saved(tmp_path, volume, shift=(500, 0, 0)), GRID)
