"""The sensitivity of a scanner whose rings are alike, summed by pairs of columns of crystals."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from torchpet.grid import Grid
from torchpet.physics.pairs import PairModel
from torchpet.physics.rings import Rings, Unbinnable
from torchpet.physics.sensitivity import CoincidentPairs, back_projected
from torchpet.progress import tracked
from torchpet.scan.geometry import Lines

# How far the most oblique line may rise between two nodes, in planes of the image. The sensitivity
# has the fine structure of the crystals, which the attenuation lacks.
_RISE, _RISE_IN_MU = 0.5, 2.0
_JOB = 2**22  # pairs of crystals, which a thread adds to a volume of its own
_BATCH = 2**16  # pairs of crystals, whose temporary arrays stay in the cache
# A line that is projected on its own costs as much as this many here. Fewer lines than the least
# take about a second on their own.
_COST_OF_A_LINE, _LEAST_LINES = 50, 2**21


def rings_if_quicker(model: PairModel, grid: Grid, pairs: CoincidentPairs) -> Rings | None:
    """The scanner's rings, if it has them and their whole sum is quicker than these ``pairs``."""
    grids = [grid] if model.mu_map is None else [grid, model.mu_map.grid]
    if any(len(own.shape) < 3 for own in grids):
        return None
    if pairs.count < _LEAST_LINES or pairs.chance * _COST_OF_A_LINE < 1:
        return None
    try:
        return Rings(model.scanner)
    except Unbinnable:
        return None


def ring_sensitivity(
    model: PairModel, rings: Rings, grid: Grid, rank: int = 0, ranks: int = 1
) -> np.ndarray:
    """Over every pair of crystals in two columns, each with its own factor; or one rank's part.

    The grid and any μ-map must be volumes. The result does not depend on the number of threads.
    """
    import torch

    total = _Sum(model, rings, grid)
    pairs = np.column_stack(np.triu_indices(len(total.xy), 1))
    pairs = pairs[total.lines.meet(*total.xy[pairs.T])]
    size = max(_JOB // len(rings.z) ** 2, 1)
    jobs = [pairs[start : start + size] for start in range(0, len(pairs), size)][rank::ranks]
    sensitivity, threads = np.zeros(grid.shape), torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        rounds = (pool.map(total.of, jobs[k : k + threads]) for k in range(0, len(jobs), threads))
        parts = itertools.chain.from_iterable(rounds)
        for _ in tracked(jobs, "Finding the sensitivity"):
            image, a, b = next(parts)
            sensitivity += image
            if len(a):
                steep = model.lines(a, b)
                sensitivity += back_projected(Lines(steep.first, steep.second), grid, steep.factors)
    return sensitivity


class _Sum:
    def __init__(self, model: PairModel, rings: Rings, grid: Grid) -> None:
        from torchpet.kernels.columns import ColumnLines

        self._model, self._rings, plane = model, rings, grid.plane_spacing
        # A crystal's own place, so that a line at 45° steps along the axis that its events' do.
        self.xy = model.scanner.crystals[rings.crystal.max(axis=1), :2].astype(float)
        self.lines = ColumnLines(grid.shape, grid.spacing, rings.z, _RISE * plane)
        if (mu := model.mu_map) is not None:
            z, rise = rings.z - mu.centre[2], _RISE_IN_MU * plane
            self._in_mu = ColumnLines(mu.grid.shape, mu.grid.spacing, z, rise)
            self._mu = self._in_mu.boxed(mu.mu)

    def of(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sensitivity of these pairs of columns, and the steep pairs of crystals left out."""
        (first, second), mu = self.xy[pairs.T], self._model.mu_map
        weights = self._factors(pairs)
        steep = self.lines.steep(first, second)
        pair, i, j = np.nonzero(steep & (weights > 0) if steep.any() else steep[:0])
        weights[pair, i, j] = 0
        if mu is not None:
            depths = self._in_mu.project(self._mu, first - mu.centre[:2], second - mu.centre[:2])
            weights *= np.exp(np.negative(depths, out=depths), out=depths)
        volume = self.lines.zeros()
        self.lines.add_back_projection(volume, weights, first, second)
        image = self._model.scale * self.lines.image(volume).astype(float)
        crystal = self._rings.crystal
        return image, crystal[pairs[pair, 0], i], crystal[pairs[pair, 1], j]

    def _factors(self, pairs: np.ndarray) -> np.ndarray:
        """The scanner's own, by pair of columns, first ring and second ring."""
        scanner, rings, crystal = self._model.scanner, len(self._rings.z), self._rings.crystal
        factors, size = np.empty((len(pairs), rings, rings), np.float32), max(_BATCH // rings**2, 1)
        for start in range(0, len(pairs), size):
            first, second = crystal[pairs[start : start + size].T]
            a, b = first[:, :, None], second[:, None, :]
            recorded = scanner.coincident(a, b) & (a >= 0) & (b >= 0)
            factors[start : start + size] = scanner.factors(a, b) * recorded
        return factors
