"""How coarse the bins may be. The rule knows the scanner and the grid, and not the counts.

The lines in a bin differ in direction, and so move apart with depth. The projector models that
blur, so it biases nothing, but it loses information. Its variance is therefore held to a small
fraction of the squared resolution, which is taken as the larger of a voxel and a crystal.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchpet.grid import Grid
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.physics.body import tissue_points
from torchpet.scan.mu_map import MuMap
from torchpet.scan.pools import reach

_BLUR = 1 / 20  # that fraction
_TOF_WIDTH = math.sqrt(3)  # of a TOF bin, in sd of the timing: it adds a quarter to the variance
_TOF_MARGIN = 1.5  # in sd of the timing, beyond the body
_TAILS = 0.15  # of the body's radius: the lines beside it that are kept, for the scatter's tails
_BORE = 0.95  # of the scanner's radius: lines further out only graze the crystals
_NEARLY = 1.05  # a radial bin may be this much wider than a voxel
# Of the plane spacing. Heights lie on an even step, so an axial bin cannot be put at its lines'
# centroid where the scanner ends. Bins as thick as a plane would bias the last plane by a third.
_AXIAL = 0.25


class Cylinder(Protocol):
    """What the rule needs to know of a scanner. Lengths are in mm."""

    @property
    def radius(self) -> float: ...

    @property
    def around(self) -> int:
        """The number of crystals in a ring."""

    @property
    def pitch(self) -> float: ...

    @property
    def ring_pitch(self) -> float: ...


@dataclass(frozen=True)
class TofBins:
    """``count`` adjacent bins of the time of flight, from the offset ``start`` on, in mm."""

    start: float
    width: float
    count: int
    fwhm: float

    @property
    def centres(self) -> np.ndarray:
        return self.start + (np.arange(self.count) + 0.5) * self.width

    @property
    def depth_sd(self) -> float:
        """Of a decay's distance from the centre of the bin in which it is counted."""
        return math.sqrt((self.fwhm / FWHM_PER_SIGMA) ** 2 + self.width**2 / 12)


class Widths(NamedTuple):
    """The most that a bin may span, and how far from the centre bins are kept."""

    #: In radians round the axis, and in rise per unit of transaxial length.
    angle: float
    slope: float
    #: In the scanner's own steps, which are half the pitch of its crystals and of its rings.
    radial: int
    axial: int
    #: In mm from the axis, and from the middle of the grid along it.
    reach: float
    half_length: float


def body_radius(grid: Grid, mu_map: MuMap | None) -> float:
    """How far from the axis there can be activity: the grid's corners count if they hold matter."""
    if mu_map is None:
        return reach(grid)
    x, y, _ = tissue_points(mu_map).T
    rows, columns = (n * grid.pixel_size / 2 for n in grid.shape[1:])
    inside = (np.abs(x) < columns) & (np.abs(y) < rows)
    return float(np.hypot(x, y).max(initial=max(rows, columns), where=inside))


def tof_bins(
    radius: float, fwhm: float, window: float | None, own_width: float | None, offsets: np.ndarray
) -> TofBins:
    """Bins that cover a body of this ``radius``, and lie within the scanner's ``window``.

    If the scanner has bins of its ``own_width``, each new bin is a whole number of those, and
    some of the list's ``offsets`` tell where their edges are.
    """
    sd = fwhm / FWHM_PER_SIGMA
    length = min(2 * (radius + _TOF_MARGIN * sd), window or math.inf)
    if not own_width:
        count = math.ceil(length / (_TOF_WIDTH * sd))
        return TofBins(-length / 2, length / count, count, fwhm)
    needed = max(math.ceil(length / own_width - 1e-3), 1)
    room = round(window / own_width) if window else math.inf
    merged = max(round(_TOF_WIDTH * sd / own_width), 1)
    while merged > 1 and math.ceil(needed / merged) * merged > room:
        merged -= 1
    count = math.ceil(needed / merged)
    has_central_bin = np.cos(2 * np.pi * offsets.astype(float) / own_width).sum() > 0
    start = -((count * merged - has_central_bin) // 2 + has_central_bin / 2) * own_width
    return TofBins(float(start), merged * own_width, count, fwhm)


def widths(rings: Cylinder, grid: Grid, radius: float, tof: TofBins | None) -> Widths:
    """For a body of this ``radius``, whose decays lie at an rms depth of half of it.

    With time of flight only the distance from the centre of a TOF bin counts as depth.
    """
    radius = min(radius, _BORE * rings.radius)
    depth = radius / 2 if tof is None else min(tof.depth_sd, radius / 2)
    turn = math.sqrt(12 * _BLUR) / depth  # an even spread over a width w has the variance w²/12
    radial_step = math.pi * rings.radius / rings.around
    return Widths(
        angle=turn * max(grid.pixel_size, rings.pitch),
        slope=turn * max(grid.plane_spacing, rings.ring_pitch),
        radial=max(int(_NEARLY * grid.pixel_size / radial_step), 1),
        axial=max(int(_AXIAL * grid.plane_spacing / (rings.ring_pitch / 2)), 1),
        reach=min((1 + _TAILS) * radius, _BORE * rings.radius),
        half_length=(grid.shape[0] + 1) * grid.plane_spacing / 2,
    )
