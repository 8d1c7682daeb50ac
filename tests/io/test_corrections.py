import numpy as np
import pytest

from tests.scan_files import blob_sinogram, save_scan, scan_fields
from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.io.images import write_nifti
from torchpet.io.scans import read_scan
from torchpet.physics.delayeds import smooth_randoms


def save_mu_map(folder, scale):
    """An off-centre Gaussian of water, finer than the scan's grid and reaching beyond it."""
    rows, columns = np.indices((60, 60)) - 29.5
    mu = 0.0096 * np.exp(-((columns - 7) ** 2 + (-rows - 4) ** 2) / (2 * 4.0**2))
    write_nifti(folder / "mu.nii", scale * (mu * (mu > 1e-5)), Grid((60, 60)))
    return folder / "mu.nii"


@pytest.mark.parametrize("unit, scale", [("1/mm", 1), ("1/cm", 10)])
def test_attenuation_matches_the_closed_form(tmp_path, unit, scale):
    path = save_scan(tmp_path, image_size=8, factors=3.0)
    scan = read_scan(path, mu_map=save_mu_map(tmp_path, scale), mu_unit=unit, calibration=2)
    exact = 0.0096 * blob_sinogram(7, 4, sd=4.0)
    np.testing.assert_allclose(-np.log(scan.factors / 6), exact, atol=0.04 * exact.max())


@pytest.mark.parametrize(
    "unit, scale, message",
    [
        (None, 1, "needs its unit"),
        ("1/cm", 1, "Check data.mu_unit"),
        ("1/mm", 30, "Check data.mu_unit"),
        ("1/cm", -1e5, "Hounsfield"),
    ],
)
def test_a_mu_map_in_doubtful_units_is_refused(tmp_path, unit, scale, message):
    with pytest.raises(InputError, match=message):
        read_scan(save_scan(tmp_path), mu_map=save_mu_map(tmp_path, scale), mu_unit=unit)


@pytest.mark.parametrize("level, error", [(0.05, 0.12), (50, 0.07)])
def test_smoothed_delayeds_come_close_to_the_true_randoms(level, error):
    rng = np.random.default_rng(0)
    pattern = 1 + 0.4 * np.cos(np.linspace(-np.pi, np.pi, 120))
    mask = np.broadcast_to(rng.random((90, 120)) > 0.2, (3, 90, 120))
    expected = level * np.array([1, 2, 4])[:, None, None] * pattern * mask
    delayeds = rng.poisson(expected)
    randoms = smooth_randoms(delayeds, mask)
    assert np.sqrt(np.mean((randoms[mask] / expected[mask] - 1) ** 2)) < error
    np.testing.assert_allclose(randoms.sum(axis=(1, 2)), delayeds.sum(axis=(1, 2)))


def test_delayeds_join_the_background_and_are_never_subtracted(tmp_path):
    scan = read_scan(
        save_scan(tmp_path, late=np.full((12, 21), 3)), delayeds="late", background=0.5
    )
    np.testing.assert_array_equal(scan.counts, scan_fields()["counts"])
    np.testing.assert_allclose(scan.background, 3.5)
