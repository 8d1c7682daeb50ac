"""A mu-map and factors, held against the counts of a chest with one lung."""

import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from torchpet.errors import InputWarning
from torchpet.grid import Grid
from torchpet.io.images import write_nifti
from torchpet.io.scans import read_scan
from torchpet.scan.line_integrals import line_integrals

pytestmark = pytest.mark.filterwarnings("error::torchpet.InputWarning")
GRID = Grid((4, 64, 64), 6.0, 6.0)
ANGLES, POSITIONS = np.arange(48) * np.pi / 48, (np.arange(96) - 47.5) * 4
Y, X = (np.indices((64, 64)) - 31.5) * 6
BODY, LUNG = np.hypot(X / 140, Y / 95) < 1, np.hypot((X - 60) / 45, (Y - 15) / 55) < 1
MU = np.broadcast_to(0.0096 * BODY - 0.007 * LUNG, GRID.shape)
ACTIVITY = np.broadcast_to(BODY - 0.7 * LUNG + 3 * (np.hypot(X + 40, Y + 30) < 25), GRID.shape)


@pytest.fixture(scope="module")
def survival():
    return np.exp(-line_integrals(MU, GRID, ANGLES, POSITIONS))


@pytest.fixture(scope="module")
def trues(survival):
    means = line_integrals(ACTIVITY, GRID, ANGLES, POSITIONS) * survival
    return means * 1e6 / means.sum()


def read(folder, means, mu=None, lines=False, **options):
    fields = {"counts": np.random.default_rng(0).poisson(means), "image_size": 64}
    fields |= {"pixel_size": 6, "plane_spacing": 6}
    if lines:
        z, angle, s = np.meshgrid((np.arange(4) - 1.5) * 6, ANGLES, POSITIONS, indexing="ij")
        middle = np.stack([s * np.cos(angle), s * np.sin(angle), z], -1)
        along = 300 * np.stack([-np.sin(angle), np.cos(angle), 0 * z], -1)
        fields |= {"first": middle - along, "second": middle + along, "image_planes": 4}
    else:
        fields |= {"angles": ANGLES, "bin_positions": POSITIONS}
    np.savez(folder / "a.npz", **fields)
    if mu is not None:
        write_nifti(folder / "mu.nii", np.array(mu), GRID)
        options |= {"mu_map": folder / "mu.nii", "mu_unit": "1/mm"}
    return read_scan(folder / "a.npz", **options)


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("level, scatter, randoms", [(1, 0, 0), (0.01, 0, 0), (3, 0.7, 1)])
def test_the_right_map_passes_whatever_is_left_in(tmp_path, trues, lines, level, scatter, randoms):
    means = trues + scatter * gaussian_filter1d(trues, 15) + randoms * trues.mean()
    assert not read(tmp_path, level * means, MU, lines).notes


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize(
    "mu, message",
    [
        (MU[..., ::-1], "mirrored, with its columns reversed"),
        (MU[:, ::-1], "mirrored, with its rows reversed"),
        (np.roll(MU, 4, 2), "does not cover the activity"),
        (MU * (X < 90), "does not cover the activity"),
        (MU * (np.arange(4) > 0)[:, None, None], "does not cover the activity"),
        (MU * 2, "energy of a CT"),
        (MU * 0.3, "another unit"),
    ],
)
def test_a_wrong_map_is_named(tmp_path, trues, lines, mu, message):
    with pytest.warns(InputWarning) as caught:
        scan = read(tmp_path, trues, mu, lines)
    assert any(re.search(message, note) for note in scan.notes), scan.notes
    assert [str(warning.message) for warning in caught] == list(scan.notes)


def test_correction_factors_are_told_from_their_reciprocals(tmp_path, trues, survival):
    norm, path = np.random.default_rng(1).uniform(0.8, 1.2, trues.shape), tmp_path / "f.npy"
    for right, means, name in (
        (survival, trues, "attenuation"),
        (norm * survival, norm * trues, "normalisation"),
    ):
        np.save(path, right)
        read(tmp_path, means, factors=path)
        np.save(path, 1 / right)
        with pytest.warns(InputWarning, match=f"{name} .*invert"):
            read(tmp_path, means, factors=path)
