"""The lines that a list leaves out: all those of the scanner, or a sample that stands for them."""

from typing import Any, NamedTuple

import numpy as np

from torchpet.scan import Lines, Scan, timing
from torchpet.scan.pools import Sample

_MOST_BINS = 400_000  # with time of flight, each line gets as many offsets as fit in so many
_MOST_OFFSETS = 256
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the unit interval evenly


class AllLines(NamedTuple):
    """A scan with no counts, each bin of which stands for ``weights`` of the scanner's."""

    scan: Scan
    weights: np.ndarray
    #: False if the user gave factors or a background for the events alone. Those are then made up.
    has_data: bool = True

    @property
    def is_complete(self) -> bool:
        return self.has_data and bool((self.weights == 1).all())


def as_bins(scan: Scan, **changes: object) -> Scan:
    """The scan with other bins, and with nothing that belongs to a list."""
    fields = ("angles", "bin_positions", "mask", "sensitivity", "background_total", "sample")
    return scan.with_bins(**dict.fromkeys(fields) | changes)


def timing_of(scan: Scan) -> dict[str, Any]:
    """``tof``, ``tof_fwhm`` and ``tof_bin``, if the scan has time of flight."""
    return {name: x for name, x in scan.geometry.arrays().items() if name in timing.KEYS}


def bins_per_line(scan: Scan) -> float | None:
    """The bins, or else the mm, of the time of flight; None if the scan does not tell."""
    if not (flight := timing_of(scan)):
        return 1.0
    return scan.tof_window and scan.tof_window / (flight["tof_bin"] or 1.0)


def whole_lines(scan: Scan, parts: float = 1.0) -> AllLines | None:
    """The scan's sample with no time of flight. A bin is the mean of a line's ``parts``."""
    if scan.sample is None or not len(scan.sample):
        return None
    sample = Sample.of(scan.sample.astype(float))
    own = as_bins(
        scan,
        geometry=Lines(sample.first, sample.second),
        counts=np.zeros(len(sample.chance)),
        factors=np.nan_to_num(sample.factors, nan=1.0) / parts,
        background=np.nan_to_num(sample.background) / parts,
    )
    return AllLines(own, parts / sample.chance, not np.isnan(scan.sample).any())


def all_lines(scan: Scan) -> AllLines | None:
    """The scan's sample, in bins of the same kind as its events."""
    if (parts := bins_per_line(scan)) is None or (lines := whole_lines(scan)) is None:
        return None
    if not (flight := timing_of(scan)):
        return lines
    own, size = lines.scan, len(lines.weights)
    count = min(max(_MOST_BINS // size, 1), _MOST_OFFSETS)
    if flight["tof_bin"] and round(parts) <= count:
        count, within = round(parts), np.full((size, 1), 0.5)
        parts = count
    elif scan.scatter is not None:  # it peaks in time, and its total must be precise
        within = (np.arange(size)[:, None] * _GOLDEN) % 1
    else:
        within = np.random.default_rng(0).random((size, 1))
    offsets = ((np.arange(count) + within) / count - 0.5) * (scan.tof_window or 0)
    first, second = (ends.repeat(count, 0) for ends in own.geometry.lines())
    timed = as_bins(
        scan,
        geometry=Lines(first, second, **flight | {"tof": offsets.ravel()}),
        counts=np.zeros(size * count),
        factors=np.repeat(np.asarray(own.factors), count),
        background=np.repeat(np.asarray(own.background), count) / parts,
    )
    return AllLines(timed, np.repeat(lines.weights, count) * (parts / count), lines.has_data)


def histogram(scan: Scan, lines: AllLines) -> Scan:
    """The events of a list, counted in the complete set of its scanner's bins."""
    from scipy.spatial import KDTree

    def places(own: Scan, sign: int = 1) -> np.ndarray:
        ends = [end.reshape(-1, end.shape[-1]) for end in own.geometry.lines()][::sign]
        offsets = timing_of(own).get("tof")
        return np.column_stack([*ends, *([] if offsets is None else [sign * offsets.ravel()])])

    size = len(lines.weights)
    tree = KDTree(np.concatenate([places(lines.scan, sign) for sign in (1, -1)]))
    distances, nearest = tree.query(places(scan))
    counts = scan.counts if scan.mask is None else scan.counts * scan.mask
    found = distances < 1e-2  # mm. The others are on lines that pass beside the grid
    return lines.scan.with_bins(counts=np.bincount(nearest % size, counts.ravel() * found, size))
