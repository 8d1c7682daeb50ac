"""The bins of a cylindrical scanner's sinograms, in STIR's layout, and their lines."""

from typing import NamedTuple

import numpy as np


class Segment(NamedTuple):
    """The ``size`` sinograms whose ring differences run from ``low`` to ``high``."""

    size: int
    low: int
    high: int

    def places(self) -> np.ndarray:
        """Four times each sinogram's distance from the scanner's centre, in rings.

        A segment that joins several ring differences has a sinogram every half ring, and any
        other has one every ring.
        """
        return (2 * np.arange(self.size) - (self.size - 1)) * (1 if self.low < self.high else 2)

    def pairs(self, rings: int) -> np.ndarray:
        """How many pairs of rings each sinogram sums."""
        total = self.places()[:, None] // 2 + rings - 1
        difference = np.arange(self.low, self.high + 1)
        inside = np.abs(total - (rings - 1)) + np.abs(difference) <= rings - 1
        return np.maximum((inside & ((total + difference) % 2 == 0)).sum(axis=1), 1)


class FlightBins(NamedTuple):
    """The bins by rising number: their ``offsets`` toward the second end, and stored ``rows``.

    Lengths are in mm.
    """

    offsets: np.ndarray
    rows: np.ndarray
    width: float
    fwhm: float

    @property
    def window(self) -> float:
        return self.width * len(self.offsets)


class Sinograms:
    """Segments of (axial, view, bin), once for each of ``times`` time-of-flight bins.

    A reader sets the attributes, and gives ``radius`` and ``stored``. Lengths are in mm.
    """

    segments: list[Segment]
    views: int
    bins: int
    times: int
    flight: FlightBins | None
    rings: int
    ring_spacing: float
    angles: np.ndarray
    positions: np.ndarray
    #: What multiplies the stored values.
    scale: float

    @property
    def radius(self) -> float:
        """That at which photons interact."""
        raise NotImplementedError

    def stored(self, number: int, time: int = 0) -> np.ndarray:
        """The segment of this number, not scaled."""
        raise NotImplementedError

    def shape(self, segment: Segment) -> tuple[int, int, int]:
        return segment.size, self.views, self.bins

    def places(self) -> np.ndarray:
        """Those of all segments, in order and once each."""
        return np.unique(np.concatenate([segment.places() for segment in self.segments]))

    def ends(self, segment: Segment, where: tuple[np.ndarray, ...]) -> np.ndarray:
        """Where the lines of some (axial, view, bin) meet the ring, as (end, line, x y z).

        The first end is STIR's first detector, in the lower ring if the ring difference is
        positive. As in STIR, a span has the slope of its middle ring difference.
        """
        axial, view, column = where
        s, cos, sin = self.positions[column], np.cos(self.angles)[view], np.sin(self.angles)[view]
        half = np.sqrt(np.maximum(self.radius**2 - s**2, 0))
        z = segment.places()[axial] * self.ring_spacing / 4
        rise = np.full(len(z), (segment.low + segment.high) * self.ring_spacing / 4)
        middle = np.column_stack([s * cos, s * sin, z])
        along = np.column_stack([half * sin, -half * cos, rise])
        return np.stack([middle - along, middle + along])
