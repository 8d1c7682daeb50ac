"""A pass over the lines of a 3-D sinogram, empty or not, for the sensitivity and the sample."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from torchpet.grid import Grid
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.physics.sensitivity import SensitivitySum
from torchpet.physics.sinograms.corrections import Corrections
from torchpet.physics.sinograms.layout import FlightBins, Sinograms
from torchpet.progress import tracked
from torchpet.scan.geometry import Lines
from torchpet.scan.pools import Sample, reach

_BATCH, _BATCH_BINS = 2**19, 2**22  # lines, and lines times their time-of-flight bins
# As for the pairs of a list: the choice of lines then adds little to the counts' own variance.
_LINES_PER_COUNT, _LINES_PER_VOXEL, _LEAST_LINES = 30, 50, 1_200_000
_TAIL, _STEPS = 4, 256  # the table of the window's blurred edge: its reach in sd, and its length


class _Chosen:
    """The lines that may meet the grid: all, or one at random from each run of ``stride``."""

    def __init__(self, data: Sinograms, grid: Grid, counts: float) -> None:
        self._data = data
        self._near = np.flatnonzero(np.abs(data.positions) < min(reach(grid), data.radius))
        total = sum(segment.size for segment in data.segments) * data.views * len(self._near)
        by_voxels = _LINES_PER_VOXEL * math.prod(grid.shape)
        self.stride = max(int(total / max(_LINES_PER_COUNT * counts, by_voxels, _LEAST_LINES)), 1)
        self.count = total / self.stride

    def __iter__(self) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
        data, stride, random = self._data, self.stride, np.random.default_rng(1)
        shapes = [(segment.size, data.views, len(self._near)) for segment in data.segments]
        step = stride * min(_BATCH, _BATCH_BINS // data.times)
        batches = [
            (number, start)
            for number, shape in enumerate(shapes)
            for start in range(0, math.prod(shape), step)
        ]
        for number, start in tracked(batches, "Finding the sensitivity"):
            size = math.prod(shapes[number])
            index = np.arange(start, min(start + step, size), stride)
            index = index + random.integers(stride, size=len(index))
            axial, view, column = np.unravel_index(index[index < size], shapes[number])
            yield number, (axial, view, self._near[column])


def sensitivity_and_sample(
    data: Sinograms,
    corrections: Corrections,
    scale: Callable[[np.ndarray], np.ndarray],
    grid: Grid,
    counts: float,
) -> tuple[np.ndarray, np.ndarray]:
    """``scale`` gives what multiplies the factors of lines, from their ends.

    If a line's factor changes with the time of flight, the sample has its mean factor, and cannot
    tell the mean counts. Its background is then NaN.
    """
    chosen, random = _Chosen(data, grid, counts), np.random.default_rng(2)
    total, timed, is_even = SensitivitySum(grid, chosen.count), np.zeros(grid.shape), True
    for number, where in chosen:
        if not len(where[0]):
            continue
        ends, by_time = (
            data.ends(data.segments[number], where),
            [*corrections.by_time(number, where)],
        )
        factors = np.stack([bins.factors for bins in by_time]) * scale(ends)
        background = np.zeros(len(where[0]))
        background += sum(bins.background for bins in by_time if bins.background is not None)
        if data.flight is not None:
            even = (factors == factors[0]).all(axis=0)
            timed += chosen.stride * _timed_sensitivity(data.flight, ends, factors, even, grid)
            is_even &= bool(even.all())
            ends, share = _cut(data.flight, ends, random)
            factors *= share
        own = factors[0] if is_even else factors.mean(axis=0)
        chance = np.full(len(background), 1 / chosen.stride)
        add = total.add if data.flight is None else total.add_to_sample
        add(Sample(ends[0], ends[1], own, background, chance))
    sample = Sample.of(total.sample)
    if not is_even:
        sample.background[:] = np.nan
    return total.sensitivity if data.flight is None else timed, sample.table()


def _timed_sensitivity(
    flight: FlightBins, ends: np.ndarray, factors: np.ndarray, even: np.ndarray, grid: Grid
) -> np.ndarray:
    """The bins may cover only a part of a line. Those of ``even`` factors act as one wide bin."""
    import torch

    parts = [(even, factors[0], 0.0, flight.window)]
    parts += [(~even, row, x, flight.width) for row, x in zip(factors, flight.offsets, strict=True)]
    image = np.zeros(grid.shape)
    for which, weights, offset, width in parts:
        if count := np.count_nonzero(which):
            first, second = ends[:, which]
            lines = Lines(first, second, np.full(count, offset), flight.fwhm, width)
            values = torch.from_numpy(weights[which].astype(np.float32))
            image += lines.projection(grid).back_project(values[None])[0].numpy()
    return image


def _cut(
    flight: FlightBins, ends: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A sample has no time of flight, so its lines are cut short about their middles.

    Each point stays in proportion to the chance that its counts fall in any bin. Also returns
    that chance at the middle.
    """
    from scipy.special import ndtr

    sigma, half = flight.fwhm / FWHM_PER_SIGMA, flight.window / 2
    distances = np.linspace(half + _TAIL * sigma, 0, _STEPS, endpoint=False)
    chances = ndtr((half - distances) / sigma) - ndtr((-half - distances) / sigma)
    kept = 2 * np.interp(chances[-1] * random.random((ends.shape[1], 1)), chances, distances)
    middle, length = ends.mean(axis=0), np.linalg.norm(ends[1] - ends[0], axis=-1, keepdims=True)
    return middle + (ends - middle) * kept / np.maximum(length, kept), float(chances[-1])
