"""Mashing: summing neighbouring bins of 3-D sinograms, as far as a grid cannot tell them apart.

The widths are those to which a list is binned. Bins whose lines pass well beside the grid are
left out.
"""

import math
from typing import NamedTuple

import numpy as np

from torchpet.grid import Grid
from torchpet.physics.binning.widths import body_radius, tof_bins, widths
from torchpet.physics.sinograms.layout import Segment, Sinograms
from torchpet.scan.mu_map import MuMap
from torchpet.scan.oblique import ObliqueSinograms


class _Cylinder(NamedTuple):
    """The crystals that would give the sinogram's own steps. Lengths are in mm."""

    radius: float
    around: int
    pitch: float
    ring_pitch: float


class Runs(NamedTuple):
    """Runs of neighbours among the ``kept`` entries of an axis, by the first of each."""

    kept: slice
    starts: np.ndarray

    @classmethod
    def of(cls, start: int, stop: int, most: int) -> "Runs":
        """As few runs as have ``most`` entries at most, and as even as can be."""
        count = math.ceil((stop - start) / max(most, 1))
        return cls(slice(start, stop), np.arange(count) * (stop - start) // count)

    def sums(self, kept: np.ndarray, axis: int = 0) -> np.ndarray:
        if len(self.starts) == kept.shape[axis]:
            return kept
        return np.add.reduceat(kept, self.starts, axis)

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean of each run, and the variance of all values about those."""
        values = values[self.kept]
        sizes = np.diff(self.starts, append=len(values))
        means = self.sums(values) / sizes
        return means, float(np.mean((values - means.repeat(sizes)) ** 2))


class Mashing:
    """The mashed bin of each of the file's, and the lines of the mashed bins."""

    def __init__(self, data: Sinograms, grid: Grid, mu_map: MuMap | None) -> None:
        self.data, self.radius = data, body_radius(grid, mu_map)
        step = float(np.diff(data.positions).max()) if data.bins > 1 else grid.pixel_size
        around = max(round(math.pi * data.radius / step), 1)
        cylinder = _Cylinder(data.radius, around, 2 * step, data.ring_spacing)
        most = widths(cylinder, grid, self.radius, None)

        self.views = Runs.of(0, data.views, int(most.angle * data.views / math.pi))
        near = np.flatnonzero(np.abs(data.positions) <= most.reach)
        self.radial = Runs.of(near[0], near[-1] + 1, most.radial)
        self._join_segments(most.slope * 2 * data.radius / data.ring_spacing)
        # Planes that are finer than half a ring get bins of their own, which stay empty.
        finer = math.ceil(data.ring_spacing / 2 / grid.plane_spacing - 0.05)
        self._place_sinograms(data.ring_spacing / 2 * most.axial / max(finer, 1))
        self._join_times()
        transaxial = len(self.views.starts), len(self.radial.starts)
        self.shape = (*transaxial, len(self.rises), len(self.times.starts), self.heights.shape[1])

    def _join_segments(self, widest: float) -> None:
        """``widest`` is the most ring differences that one segment may span."""
        data = self.data
        _, low, high = np.array(data.segments).T
        middle, span = (low + high) / 2, high - low + 1
        rank, joined = (middle - middle.min()) / np.median(span), int(widest / np.median(span))
        total, group = rank.max() + 1, middle
        if joined > 1:
            group = np.floor((rank + 0.5) * math.ceil(total / joined) / total)
        #: For each of the file's segments, its mashed one.
        self.segment = np.unique(group, return_inverse=True)[1]
        pairs = np.array([segment.pairs(data.rings).sum() for segment in data.segments])
        mean = np.bincount(self.segment, pairs * middle) / np.bincount(self.segment, pairs)
        squares = (middle - mean[self.segment]) ** 2 + (span**2 - 1) / 12
        #: Along the axis from a line's first end to its second, in each mashed segment.
        self.rises = mean * data.ring_spacing
        self.rise_variance = float(np.average(squares, weights=pairs)) * data.ring_spacing**2

    def _place_sinograms(self, step: float) -> None:
        """Each mashed segment's bins are ``step`` apart, and centred on the sinograms in them."""
        data = self.data
        heights = [self._heights(segment) for segment in data.segments]
        lowest = min(z[0] for z in heights)
        #: For each of the file's segments, the axial bin of each of its sinograms.
        self.axial = [np.floor((z - lowest) / step + 1e-6).astype(int) for z in heights]
        index, pairs = np.concatenate(self.axial), [x.pairs(data.rings) for x in data.segments]
        rest, weights = np.concatenate(heights) - step * index, np.concatenate(pairs)
        segment = self.segment.repeat([len(z) for z in heights])
        first = np.bincount(segment, weights * rest) / np.bincount(segment, weights)
        self.heights = first[:, None] + step * np.arange(index.max() + 1)
        self.height_variance = float(np.average((rest - first[segment]) ** 2, weights=weights))
        self._filled = len(np.unique(segment * (index.max() + 1) + index))

    def _heights(self, segment: Segment) -> np.ndarray:
        return segment.places() * self.data.ring_spacing / 4

    def _join_times(self) -> None:
        self.times, self.times_joined, flight = Runs.of(0, 1, 1), 1, self.data.flight
        if flight is not None:
            bins = tof_bins(self.radius, flight.fwhm, flight.window, flight.width, flight.offsets)
            along = flight.offsets - bins.start
            kept = np.flatnonzero((along > 0) & (along < bins.count * bins.width))
            self.times_joined = len(kept) // bins.count
            self.times = Runs.of(kept[0], kept[-1] + 1, self.times_joined)

    @property
    def live_bins(self) -> int:
        """The number of mashed bins that hold any of the file's."""
        views, radial, _, times, _ = self.shape
        return views * radial * times * self._filled

    def geometry(self) -> ObliqueSinograms:
        """Each mashed bin's mean line, and the spread of its pairs of crystals about that.

        The depth along a line grows toward STIR's first detector, against rises and offsets.
        """
        data, tof, fwhm, width = self.data, None, None, None
        angles, angle_variance = self.views.moments(data.angles)
        positions, position_variance = self.radial.moments(data.positions)
        chords = 2 * np.sqrt(data.radius**2 - positions**2)
        slope_variance = self.rise_variance / (2 * data.radius) ** 2
        if flight := data.flight:
            tof, fwhm = -self.times.moments(flight.offsets)[0], flight.fwhm
            width = self.times_joined * flight.width
        variances = [angle_variance, position_variance, slope_variance, self.height_variance]
        return ObliqueSinograms(
            angles,
            positions,
            -self.rises / chords[:, None],
            self.heights,
            tof,
            fwhm,
            width,
            line_spread=np.sqrt(variances),
        )

    def add(self, values: np.ndarray, number: int, time: int, into: np.ndarray) -> None:
        """Add the kept radial bins of the file's segment of this number to their mashed bins."""
        bins, starts = np.unique(self.axial[number], return_index=True)
        values = self.views.sums(Runs(slice(None), starts).sums(values), 1)
        run = np.searchsorted(self.times.starts, time - self.times.kept.start, "right") - 1
        own = into[:, :, self.segment[number], run]
        own[..., bins] += self.radial.sums(values, 2).transpose(1, 2, 0)
