import numpy as np
import pytest

from tests.event_lists import arrays, read
from torchpet.grid import Grid
from torchpet.io.scans.lists import acquisitions
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.events import EventPiece, EventsInMemory
from torchpet.physics.list_grid import suited_grid
from torchpet.scan.mu_map import MuMap
from torchpet.simulation.ring import Ring

USUAL = Grid((20, 100, 100), 4.0, 4.0)  # with crystals of 4 mm, at a radius of 320 mm
HALF_AXES = np.array([120.0, 70.0])


def ellipse(length):
    """A list whose first events are of a uniform ellipse, with a third as many randoms."""
    ring, rng, count = Ring(USUAL), np.random.default_rng(0), 100_000
    point = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    point = HALF_AXES[0] * point.real + 1j * HALF_AXES[1] * point.imag
    along = np.exp(2j * np.pi * rng.random(count))
    across = (point / along).imag
    ends = along * (1j * across + np.sqrt(ring.radius**2 - across**2) * [[1], [-1]])
    trues = np.column_stack([ring.crystal_at(np.array([x.real, x.imag, 0 * across])) for x in ends])
    randoms = ring.randoms(160_000, rng)
    pairs = np.concatenate([trues, randoms])
    source = EventsInMemory(EventPiece(pairs, np.arange(len(pairs)) >= count + len(randoms) // 2))
    source.length = length
    return Acquisition(ring.scanner, source, USUAL)


@pytest.mark.parametrize("has_map", [False, True])
def test_the_grid_holds_the_body_and_its_voxels_shrink_with_the_counts(has_map):
    y, x = 4.0 * (np.indices((100, 100)) - 49.5)
    mu = 0.0096 * ((np.hypot(x / HALF_AXES[0], y / HALF_AXES[1]) < 1) | (np.abs(y - 150) < 3))
    mu_map = MuMap(np.tile(mu, (20, 1, 1)), USUAL) if has_map else None  # with a thin bed
    grids = [suited_grid(ellipse(length), mu_map) for length in (10**4, 10**7, 10**10)]
    assert 6 == grids[0].voxel_size > grids[1].voxel_size > grids[2].voxel_size == 2.4
    for rows, columns, size in grids:
        margins = np.array([columns, rows]) * size / 2 - HALF_AXES
        assert ((margins > 4) & (margins < 30)).all()


def test_a_grid_that_the_file_or_the_user_states_is_kept(tmp_path, monkeypatch):
    stated = arrays(tmp_path)
    keys = ("image_size", "pixel_size", "image_planes", "plane_spacing", "affine", "truth")
    bare = stated | dict.fromkeys(keys)
    usual = read(tmp_path, bare).grid
    monkeypatch.setattr(acquisitions, "_SMALL", 0)
    assert read(tmp_path, stated).grid.shape == (4, 10, 10)
    halved = read(tmp_path, bare, pixel_size=usual.pixel_size / 2).grid
    assert halved.shape == (usual.shape[0], 2 * usual.shape[1], 2 * usual.shape[2])
    early, late = (read(tmp_path, bare, time=time).grid for time in ([0, 50], [50, 600]))
    assert (early.shape, early.spacing) == (late.shape, late.spacing)
    assert early.pixel_size != usual.pixel_size
