"""A few of the lines of oblique sinograms, which have too many to list."""

import numpy as np

from torchpet.physics.sensitivity import back_projected
from torchpet.scan import Scan
from torchpet.scan.geometry import Lines
from torchpet.scan.oblique import ObliqueSinograms
from torchpet.scan.pools import reach


def _ends(lines: ObliqueSinograms, where: tuple[np.ndarray, ...], half: float) -> list[np.ndarray]:
    """Of the bins at some (view, radial, segment, axial), at the depths of ∓ ``half``."""
    view, radial, segment, axial = where
    angle, s = lines.angles[view, radial], lines.positions[view, radial]
    cos, sin = np.cos(angle), np.sin(angle)
    middle = np.column_stack([s * cos, s * sin, lines.heights[segment, axial]])
    along = half * np.column_stack([-sin, cos, lines.slopes[radial, segment]])
    return [middle - along, middle + along]


def some_lines(scan: Scan, lines: ObliqueSinograms, most: int) -> tuple[list[np.ndarray], int]:
    """The ends, counts, factors and background of one line in so many, over all its TOF bins."""
    views, radials, segments, _, axials = lines.shape
    size = views * radials * segments * axials
    stride = 1 + size // most
    kept = np.arange(0, size, stride)
    kept += np.random.default_rng(0).integers(stride, size=len(kept))
    where = np.unravel_index(kept[kept < size], (views, radials, segments, axials))

    def by_time(values: np.ndarray | None, default: float) -> np.ndarray:
        values = np.broadcast_to(default if values is None else values, lines.shape)
        return np.moveaxis(values, 3, 4)[where]

    factors = by_time(scan.factors, 1.0) * by_time(scan.mask, 1.0)
    counts, background = (by_time(x, 0.0) * (factors > 0) for x in (scan.counts, scan.background))
    data = counts.sum(axis=1), factors.mean(axis=1), background.sum(axis=1)
    return [*_ends(lines, where, 1.0), *data], stride


def some_events(scan: Scan, lines: ObliqueSinograms, most: int) -> Scan:
    """Evenly spaced counts of sinograms with time of flight, as a list with its sensitivity."""
    factors = np.ones(lines.shape) if scan.factors is None else scan.factors
    factors = factors if scan.mask is None else factors * scan.mask
    totals = np.cumsum(scan.counts * (factors > 0))
    chosen = np.searchsorted(totals, np.arange(0.5, totals[-1], max(totals[-1] / most, 1)))
    *where, time, axial = np.unravel_index(chosen, lines.shape)
    first, second = _ends(lines, (*where, axial), reach(scan.grid))
    assert lines.tof is not None
    events = Lines(first, second, lines.tof[time], lines.tof_fwhm, lines.tof_bin)
    seen = back_projected(lines, scan.grid, factors)
    return scan.with_bins(geometry=events, counts=np.ones(events.shape), sensitivity=seen)
