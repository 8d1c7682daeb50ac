"""The sensitivity: a pass over all of a scanner's lines, which are made in batches and not kept."""

import math
from collections.abc import Iterator

import numpy as np

from torchpet.grid import Grid
from torchpet.progress import tracked
from torchpet.scan.geometry import Geometry, Lines
from torchpet.scan.pools import Sample, reach
from torchpet.scan.scanner import Scanner

_SAMPLE = 300_000  # lines kept for the test of fit: 100 in each pool
_BATCH = 2**19  # pairs
_TRIAL = 100_000  # pairs, which tell what fraction of all meets the grid
# Even at random, 30 lines for each event would add only a thirtieth to the counts' own variance.
_LINES_PER_EVENT, _LEAST_LINES = 30, 50


def back_projected(geometry: Geometry, grid: Grid, factors: np.ndarray) -> np.ndarray:
    """The sensitivity of bins whose factors are all at hand."""
    import torch

    image = np.zeros(grid.shape)
    for where, own in geometry.pieces():
        weights = torch.from_numpy(factors[where].astype(np.float32))
        image += own.projection(grid).back_project(weights[None])[0].numpy()
    return image


class SensitivitySum:
    """Adds up the ``sensitivity``, and keeps a random ``sample`` of about ``lines`` lines."""

    def __init__(self, grid: Grid, lines: float, seed: int = 0) -> None:
        self.grid, self.sensitivity = grid, np.zeros(grid.shape)
        self._fraction, self._random = min(_SAMPLE / max(lines, 1), 1), np.random.default_rng(seed)
        self._tables = [np.zeros((0, 9), np.float32)]

    def add(self, lines: Sample) -> None:
        """Each line stands for 1 / ``chance`` of the scanner's, with its time of flight summed."""
        import torch

        weights = torch.from_numpy((lines.factors / lines.chance).astype(np.float32))
        projection = Lines(lines.first, lines.second).projection(self.grid)
        self.sensitivity += projection.back_project(weights[None])[0].numpy()
        self.add_to_sample(lines)

    def add_to_sample(self, lines: Sample) -> None:
        kept = self._random.random(len(lines.chance)) < self._fraction
        some = Sample(*(column[kept] for column in lines))
        self._tables.append(some._replace(chance=some.chance * self._fraction).table())

    @property
    def sample(self) -> np.ndarray:
        return np.concatenate(self._tables)


class CoincidentPairs:
    """The coincident pairs that may meet the grid: all, or an even part of them that will do.

    That is 30 for each of the ``events``, and at least 50 for each voxel. With None for the
    events, it is just enough for the sample that a scan keeps.
    """

    def __init__(self, scanner: Scanner, grid: Grid, events: int | None) -> None:
        self._scanner, self._reach = scanner, reach(grid)
        self._alive = np.flatnonzero(scanner.efficiency > 0).astype(np.int32)
        self._x, self._y = np.ascontiguousarray(scanner.crystals.T[:2], np.float32)
        count, random = len(self._alive), np.random.default_rng(0)
        useful = len(self._useful(*random.choice(self._alive, (2, _TRIAL)))[0]) / _TRIAL
        wanted = _SAMPLE
        if events is not None:
            least = max(_LEAST_LINES * math.prod(grid.shape), 4 * _SAMPLE)
            wanted = max(_LINES_PER_EVENT * events, least)
        self._total = count * (count - 1) // 2
        self._stride = max(int(useful * self._total / wanted), 1)
        self.chance, self.count = 1 / self._stride, useful * self._total / self._stride

    def batches(self, rank: int = 0, ranks: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One pair at random from each run of ``_stride``, in the order of a triangular table.

        The ranks take the batches in turn.
        """
        random, stride = np.random.default_rng(1), self._stride
        for start in tracked(range(0, self._total, _BATCH * stride), "Finding the sensitivity"):
            index = np.arange(start, min(start + _BATCH * stride, self._total), stride)
            index = index + random.integers(stride, size=len(index))
            if start // (_BATCH * stride) % ranks != rank:
                continue
            index = index[index < self._total]
            row = ((1 + np.sqrt(1 + 8.0 * index)) // 2).astype(np.int64)
            a, b = self._useful(self._alive[row], self._alive[index - row * (row - 1) // 2])
            if len(a):
                yield a, b

    def _useful(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xa, ya, xb, yb = self._x[a], self._y[a], self._x[b], self._y[b]
        near = np.abs(xa * yb - xb * ya) <= self._reach * np.hypot(xb - xa, yb - ya)
        a, b = a[near], b[near]
        recorded = self._scanner.coincident(a, b)
        return a[recorded], b[recorded]
