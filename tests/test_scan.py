import numpy as np
import pytest

from tests.scan_files import ANGLES, POSITIONS
from torchpet.errors import InputError, InputWarning, limits
from torchpet.grid import Grid
from torchpet.scan import Scan

COUNTS = np.arange(12 * 21).reshape(12, 21) % 7


def make(**changes):
    fields = {"counts": COUNTS, "angles": ANGLES, "bin_positions": POSITIONS, "grid": Grid((8, 8))}
    return Scan(**fields | changes)


def spoiled(value):
    counts = COUNTS.astype(float)
    counts[2, 3] = value
    return counts


@pytest.mark.parametrize("dtype", ["u1", ">i2", "<i8", "f2", ">f4", ">f8"])
def test_any_numeric_type_and_order_is_normalised(dtype):
    scan = make(counts=np.asfortranarray(COUNTS.astype(dtype)), angles=ANGLES[None, :])
    assert scan.counts.dtype == np.float64 and scan.counts.flags.c_contiguous
    np.testing.assert_array_equal(scan.counts, COUNTS)
    np.testing.assert_array_equal(scan.angles, ANGLES)


def test_a_number_or_a_plane_serves_a_whole_stack():
    scan = make(counts=[COUNTS] * 3, grid=Grid((3, 8, 8)), factors=2, mask=COUNTS > 1)
    np.testing.assert_array_equal(scan.factors, np.full((3, 12, 21), 2))
    np.testing.assert_array_equal(scan.mask, [COUNTS > 1] * 3)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"counts": spoiled(np.nan)}, r"NaN or infinite in 1 of 252 bins, the first at \(2, 3\)"),
        ({"counts": spoiled(-1)}, "(?s)negative.*prompts.*data.background"),
        ({"counts": 0 * COUNTS}, "no counts"),
        ({"mask": COUNTS == 0}, "no counts in any live bin"),
        ({"counts": COUNTS[1:]}, "11 x 21.*12 x 21"),
        ({"counts": COUNTS + 0j}, "real numbers"),
        ({"factors": spoiled(-1)}, "factors is negative"),
        ({"factors": 0}, "factors is 0"),
        ({"background": np.ones(21)}, "background is 21, but counts is 12 x 21"),
        ({"mask": COUNTS}, "mask must be 1"),
        ({"angles": np.degrees(ANGLES)}, "looks like degrees"),
        ({"bin_positions": np.abs(POSITIONS)}, "rise or fall"),
        ({"truth": np.ones((4, 4))}, "truth is 4 x 4"),
        ({"length_unit": "cm"}, "mm or pixel"),
    ],
)
def test_bad_scans_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make(**changes)


def test_dead_bins_may_hold_anything():
    counts = spoiled(np.nan)
    assert make(counts=counts, mask=np.isfinite(counts)).counts[2, 3] == 0


def test_fractional_counts_run_with_a_warning():
    with pytest.warns(InputWarning, match="Poisson"):
        assert make(counts=spoiled(0.5)).counts[2, 3] == 0.5


@pytest.mark.parametrize(
    "arguments, message",
    [
        (((8,),), "rows, columns"),
        (((0, 8),), "image_size"),
        (((5000, 8),), "from 1 to 2048"),
        (((2048, 2048, 2048),), "beyond the limit"),
        (((8, 8), -1.0), "pixel_size"),
        (((8, 8), 1.0, 1.0, np.zeros((4, 4))), "invertible"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Grid(*arguments)


def test_a_grid_beyond_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 10**8)
    with pytest.raises(InputError, match="0.1 GB is free"):
        Grid((100, 512, 512))


def test_a_resized_grid_keeps_its_centre_and_an_image_its_total():
    placement = np.array([[-2.0, 0, 0, 30], [0, -2, 0, -7], [0, 0, 5, 11], [0, 0, 0, 1]])
    grid = Grid((6, 10), 2.0, 5.0, placement).resized(5, 7, 3.0)
    np.testing.assert_allclose(grid.affine @ [3, 2, 0, 1], placement @ [4.5, 2.5, 0, 1])
    image = np.random.default_rng(0).random((6, 10))
    assert grid.average(image, (2.0, 2.0)).sum() * 9 == pytest.approx(image.sum() * 4)
