"""The sum by pairs of columns, against the list's own projector on every pair of crystals."""

import numpy as np
import pytest
import torch

from tests.event_lists import arrays, read
from torchpet.grid import Grid
from torchpet.kernels.columns import ColumnLines
from torchpet.physics import ring_sensitivity as by_columns
from torchpet.physics.pairs import PairModel
from torchpet.physics.rings import Rings
from torchpet.physics.sensitivity import back_projected
from torchpet.scan.geometry import Lines
from torchpet.scan.mu_map import MuMap
from torchpet.scan.scanner import Scanner


def model_of(spacing, attenuates):
    """Flat blocks with a gap between two rows, uneven and dead crystals, and some missing."""
    random = np.random.default_rng(0)
    normal = np.exp(2j * np.pi * np.arange(8) / 8)[:, None]
    xy = (normal * (70 + 7j * (np.arange(8) - 3.5))).ravel()
    z = spacing * (np.arange(10) - 4.5)
    crystals = [(p.real, p.imag, height) for p in xy for height in z + 0.6 * np.sign(z)]
    crystals = random.permutation(np.array(crystals))[3:]
    efficiency = random.uniform(0.5, 1.5, len(crystals)) * (random.random(len(crystals)) > 0.05)
    mu_map = None
    if attenuates:
        z, y, x = np.ogrid[-15:15, -14:14, -16:16]
        mu = 0.01 * (x**2 + 1.3 * y**2 + (z + 4) ** 2 < 140) * (1 + (x > 3))
        mu_map = MuMap(mu, Grid(mu.shape, 3.0, 2.5), np.array([4.0, -3.0, 2.0]))
    scanner = Scanner(crystals, efficiency, area=20.0, least_angle=1.2)
    return PairModel(scanner, 3.0, mu_map, np.zeros(len(crystals)))


def of_every_pair(model, grid):
    a, b = np.triu_indices(len(model.scanner.crystals), 1)
    recorded = model.scanner.coincident(a, b)
    lines = model.lines(a[recorded], b[recorded])
    return back_projected(Lines(lines.first, lines.second), grid, lines.factors)


@pytest.mark.parametrize(
    ("spacing", "grid", "attenuates"),
    [
        (4.0, Grid((16, 19, 22), 3.3, 2.5), True),
        (4.0, Grid((7, 12, 12), 5.0, 3.0), False),  # shorter than the scanner
        (16.0, Grid((30, 12, 12), 6.0, 5.0), True),  # with lines that step along z
    ],
)
def test_it_is_the_sum_over_every_pair_of_crystals(spacing, grid, attenuates):
    model = model_of(spacing, attenuates)
    found = by_columns.ring_sensitivity(model, Rings(model.scanner), grid)
    error = found / of_every_pair(model, grid) - 1
    assert np.sqrt(np.mean(error**2)) < 0.003 and abs(error.mean()) < 0.001


def test_the_ranks_parts_add_up_for_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(by_columns, "_JOB", 9000)
    model, grid = model_of(4.0, True), Grid((7, 12, 12), 5.0, 5.0)
    rings = Rings(model.scanner)
    whole = by_columns.ring_sensitivity(model, rings, grid)
    parts = [by_columns.ring_sensitivity(model, rings, grid, rank, 3) for rank in range(3)]
    np.testing.assert_allclose(sum(parts), whole, rtol=1e-12)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    np.testing.assert_array_equal(by_columns.ring_sensitivity(model, rings, grid), whole)


def test_the_projector_of_columns_has_its_adjoint():
    random = np.random.default_rng(0)
    lines = ColumnLines((17, 6, 9), (2.0, 5.0, 5.0), random.uniform(-25, 25, 5), 1.0)
    ends = random.uniform(-40, 40, (2, 37, 2))  # some lie in the grid, and some lines miss it
    image, values, back = random.random((17, 6, 9)), random.random((37, 5, 5)), lines.zeros()
    lines.add_back_projection(back, values, *ends)
    forward = lines.project(lines.boxed(image), *ends)
    assert (forward * values).sum() == pytest.approx((lines.image(back) * image).sum(), rel=1e-5)


def test_a_list_with_many_lines_is_read_so_and_other_layouts_are_not(tmp_path, monkeypatch):
    held = arrays(tmp_path)
    helix = held["crystals"] + np.linspace(0, 20, len(held["crystals"]))[:, None] * [0, 0, 1]
    lists = held, held | {"crystals": helix}
    before = [read(tmp_path, own) for own in lists]
    monkeypatch.setattr(by_columns, "_LEAST_LINES", 0)
    rings, other = (read(tmp_path, own) for own in lists)
    np.testing.assert_array_equal(other.sensitivity, before[1].sensitivity)
    assert 0 < np.sqrt(np.mean((rings.sensitivity / before[0].sensitivity - 1) ** 2)) < 0.003
    np.testing.assert_array_equal(rings.sample, before[0].sample)
