"""Which bin each pair of crystals belongs to, as a transaxial table and an axial one.

A line is the points s (cos θ, sin θ) + t (-sin θ, cos θ) at the height h + slope · t, where t is
the depth. Its pair of columns gives θ and s, and its pair of rings gives the slope and h.

With time of flight, a line is turned to its bin's direction about the centre of its TOF bin, as in
DIRECT (Matej et al., 2009). Its s and h then depend on the TOF bin, and so do the tables. Counts,
factors and randoms all go through the same tables, so uneven numbers of pairs in the bins cancel.
"""

import math

import numpy as np

from torchpet.physics.binning.widths import TofBins, Widths
from torchpet.physics.rings import Rings, Unbinnable
from torchpet.scan.scanner import Scanner

_PROBES = 64  # pairs of columns, which show what pairs of rings are in coincidence


class ColumnPairs:
    """The pairs of columns that pass near enough to the axis, in the order of their views.

    The depth grows from a pair's ``first`` column to its ``second``. On a uniform ring the edges
    of the bins fall midway between the scanner's own angles and positions.
    """

    def __init__(self, rings: Rings, widths: Widths, depths: np.ndarray) -> None:
        step = math.pi / rings.around  # between the scanner's own angles
        a, b = np.triu_indices(len(rings.xy), 1)
        (xa, ya), (xb, yb) = rings.xy[a].T, rings.xy[b].T
        length = np.hypot(xb - xa, yb - ya)
        # A line that is turned can come from beyond the reach.
        furthest = widths.reach + np.abs(depths).max() * widths.angle + widths.radial * rings.pitch
        near = (np.abs(xa * yb - xb * ya) < furthest * length) & (xa * xb + ya * yb < _most(rings))
        start = rings.phase % step - step / 2
        turns, angle = np.divmod(np.arctan2(xa - xb, yb - ya)[near] - start, math.pi)
        if not len(angle):
            raise Unbinnable("no line between its crystals passes near the axis")
        own_views = (rings.around + 1) // 2  # each interleaves two angles
        views = math.ceil(own_views / max(int(widths.angle / (2 * step)), 1))
        view = np.minimum(angle // (2 * step), own_views - 1).astype(int) * views // own_views
        order = np.argsort(view, kind="stable")
        self.view = np.unique(view, return_inverse=True)[1][order]
        self.first, self.second = np.where(turns % 2, (b[near], a[near]), (a[near], b[near]))[
            :, order
        ]
        self.angle, self.length = start + angle[order], length[near][order]
        self.view_angles = np.bincount(self.view, self.angle) / np.bincount(self.view)

        x, y = (rings.xy[self.first] + rings.xy[self.second]).T / 2
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        #: The depth of each pair's midpoint, which is not 0 in a polygon.
        self.middle = y * cos - x * sin
        turn = self.angle - self.view_angles[self.view]
        #: By TOF bin and pair: s, after the line is turned to its view's angle.
        self.position = (x * cos + y * sin) * np.cos(turn) - depths[:, None] * np.sin(turn)

        def radial(s: np.ndarray) -> np.ndarray:
            own = np.arcsin(np.clip(s / rings.radius, -1, 1)) / step + (1 - rings.around % 2) / 2
            return np.floor(own / widths.radial).astype(np.int32)

        low, high = radial(np.array([-widths.reach, widths.reach]))
        index = radial(self.position)
        #: By TOF bin and pair: the radial bin, or -1.
        self.radial = np.where((index >= low) & (index <= high), index - low, -1)
        #: The middle of each radial bin.
        middles = (np.arange(low, high + 1) + 0.5) * widths.radial - (1 - rings.around % 2) / 2
        self.radial_positions = rings.radius * np.sin(middles * step)
        self.shape = len(self.view_angles), len(middles)

    def of_view(self, view: int) -> slice:
        return slice(*np.searchsorted(self.view, [view, view + 1]))


def _most(rings: Rings) -> float:
    """Of the scalar product of two columns: more, and they lie on one side, as layers do."""
    return 0.9 * rings.radius**2


class RingPairs:
    """All ordered pairs of rings, flattened as first * rings + second."""

    def __init__(
        self, rings: Rings, widths: Widths, depths: np.ndarray, recorded: np.ndarray
    ) -> None:
        first, second = (z.ravel() for z in np.meshgrid(rings.z, rings.z, indexing="ij"))
        diameter = 2 * rings.radius
        #: From the first ring to the second, in mm.
        self.rise = second - first
        extent = 2 * np.abs(self.rise[recorded]).max() + rings.ring_pitch
        count = min(2 * int(extent / (diameter * widths.slope) / 2) + 1, 2 * len(rings.z) - 1)
        segment = np.floor((self.rise / extent + 0.5) * count).astype(int)
        kept = (segment >= 0) & (segment < count)
        self.segment = np.zeros(len(kept), int)
        self.segment[kept] = np.unique(segment[kept], return_inverse=True)[1]
        members = np.bincount(self.segment[kept])
        self.segment_rises = np.bincount(self.segment[kept], self.rise[kept]) / members

        turn = (self.rise - self.segment_rises[self.segment]) / diameter
        #: By TOF bin and pair: h, after the line is turned to its segment's slope.
        self.height = (first + second) / 2 + depths[:, None] * turn
        self.step = widths.axial * rings.ring_pitch / 2
        start = rings.lowest - rings.ring_pitch / 4
        index = np.floor((self.height - start) / self.step).astype(int)
        # Whole bins are kept or left out: those whose lines can meet the grid.
        rise = np.abs(self.segment_rises[self.segment])
        furthest = widths.half_length + self.step + rise / diameter * widths.reach
        kept = kept & (np.abs(start + (index + 0.5) * self.step) < furthest)
        if not kept.any():
            raise Unbinnable("no line between its crystals meets the grid")
        low, high = index[kept].min(), index[kept].max()
        self.axial_heights = start + (np.arange(low, high + 1) + 0.5) * self.step
        #: By TOF bin and pair: the axial bin, or -1.
        self.axial = np.where(kept, index - low, -1)
        self.shape = len(members), len(self.axial_heights)


class Binning:
    """The bins of one scanner: (view, radial, segment, TOF, axial).

    They do not depend on the events, so every frame of a list can have the same.
    """

    def __init__(self, scanner: Scanner, rings: Rings, widths: Widths, tof: TofBins | None) -> None:
        self.scanner, self.rings, self.tof = scanner, rings, tof
        depths = np.zeros(1) if tof is None else tof.centres
        self.across = ColumnPairs(rings, widths, depths)
        probes = np.linspace(0, len(self.across.view) - 1, _PROBES).astype(int)
        recorded = np.any([self.crystals(np.array([p]))[2].ravel() for p in probes], axis=0)
        self.along = RingPairs(rings, widths, depths, recorded | ~recorded.any())
        segments, axial = self.along.shape
        self.shape = (*self.across.shape, segments, len(depths), axial)

    def crystals(self, pairs: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of some pairs of columns: both crystals, and whether the scanner records the pair.

        They broadcast to (pairs, first ring, second ring).
        """
        a = self.rings.crystal[self.across.first[pairs]][:, :, None]
        b = self.rings.crystal[self.across.second[pairs]][:, None, :]
        recorded = self.scanner.coincident(a, b)
        if min(a.min(), b.min()) < 0:
            recorded = recorded & (a >= 0) & (b >= 0)
        return a, b, recorded

    def axial_bins(self) -> np.ndarray:
        """By TOF bin and pair of rings: the flat index in (segment, TOF, axial), or -1."""
        along, (depths, axial) = self.along, self.shape[3:]
        flat = (along.segment * depths + np.arange(depths)[:, None]) * axial + along.axial
        return np.where(along.axial < 0, -1, flat)

    def transaxial_bins(self) -> np.ndarray:
        """By TOF bin and pair of columns: the flat index in (view, radial), or -1."""
        across = self.across
        return np.where(across.radial < 0, -1, across.view * self.shape[1] + across.radial)

    def live_bins(self) -> int:
        """About how many bins have a pair of crystals."""
        axial = self.axial_bins()
        return math.prod(self.shape[:2]) * len(np.unique(axial[axial >= 0]))
