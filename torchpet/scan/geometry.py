"""Geometries: the lines along which a scan's counts were measured."""

import copy
import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import show_shape
from torchpet.grid import Grid
from torchpet.scan.checks import as_real, checked_angles, checked_positions
from torchpet.scan.timing import Timing

if TYPE_CHECKING:
    from torch import Tensor

#: The most bins in a piece. For 16 chains, its line integrals then take 64 MB.
PIECE = 2**20


def ranges(shape: tuple[int, ...]) -> list[slice]:
    """Cuts of the first axis into pieces of about ``PIECE`` bins at most."""
    step = max(1, PIECE // math.prod(shape[1:]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


# Interpolation has a variance of 1/6 along an axis, and on average 0.82 of that across a line.
_JOSEPH = 0.82 / 6


class Projection(Protocol):
    """Line integrals of a batch of images, and their exact adjoint."""

    def project(self, image: "Tensor") -> "Tensor": ...

    def back_project(self, integrals: "Tensor") -> "Tensor": ...


class Geometry:
    """The line of each bin of a scan. A new geometry writes ``lines``.

    A scan keeps those lines and not your class, so its file and its runs open without it.
    """

    #: The shape of the counts.
    shape: tuple[int, ...]
    #: How many of an image's last axes the lines may run along.
    crossed_axes = 3
    #: The axis of the counts that ``subset`` cuts, and what its entries are called in messages.
    subset_axis, subset_unit = 0, "rows of lines"

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of each bin's line, both ``(*bins, 2)`` or ``(*bins, 3)``, as x, y[, z].

        x grows with the column, y falls with the row and z grows with the plane. The grid is
        centred on the origin.
        """
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Geometry) or type(self).arrays is Geometry.arrays:
            return self is other
        ours, theirs = self.arrays(), other.arrays()
        return ours.keys() == theirs.keys() and all(
            np.array_equal(ours[k], theirs[k]) for k in ours
        )

    __hash__ = object.__hash__

    def placed(self, grid: Grid) -> "Geometry":
        """The geometry that a scan on this grid keeps."""
        return Lines(*self.lines()).placed(grid)

    def arrays(self) -> dict[str, np.ndarray]:
        """What defines it, by the keys of the scan file."""
        raise NotImplementedError

    def projection(self, grid: Grid) -> Projection:
        """The projector between this geometry and a grid."""
        raise NotImplementedError

    def interpolation_variances(self, grid: Grid) -> list[float]:
        """The blur that its projector adds along each of the image's axes, in pixels²."""
        return [_JOSEPH * (axis <= self.crossed_axes) for axis in range(len(grid.shape), 0, -1)]

    def pieces(self) -> list[tuple[slice, "Geometry"]]:
        """Ranges of the counts' first axis, in order, each with its own geometry."""
        return [(slice(None), self)]

    def subset(self, part: slice) -> "Geometry":
        """The geometry of the bins at ``part`` of the ``subset_axis``."""
        first, second = self.lines()
        return Lines(first[part], second[part])

    def explain_shape(self) -> str:
        """The end of a sentence that refuses counts of another shape."""
        return f"the geometry has {show_shape(self.shape)} lines. Give one count for each."


class Lines(Geometry):
    """Any lines, from the points ``first`` to the points ``second``.

    Both are ``(*bins, 2)`` or ``(*bins, 3)``, and the counts are ``bins``. A volume needs z.

    Args:
        tof: For each bin, the time of flight as an offset from the line's midpoint, in mm and
            positive toward ``second``. The line is weighted by a Gaussian about that point.
        tof_fwhm: That Gaussian's width, in mm.
        tof_bin: The width of a bin of offsets, over which the Gaussian is integrated. Without it
            the Gaussian is a density, and counts and background are per mm.
    """

    def __init__(
        self,
        first: np.ndarray,
        second: np.ndarray,
        tof: np.ndarray | None = None,
        tof_fwhm: float | None = None,
        tof_bin: float | None = None,
    ) -> None:
        self.first, self.second = as_real("first", first), as_real("second", second)
        shape = self.first.shape
        if shape != self.second.shape or len(shape) < 2 or shape[-1] not in (2, 3):
            raise InputError(
                f"The lines' ends are {show_shape(shape)} and {show_shape(self.second.shape)}. "
                "Give both one shape, with x, y and perhaps z on the last axis."
            )
        if not (np.isfinite(self.first).all() and np.isfinite(self.second).all()):
            raise InputError("The lines' ends have NaN or infinite values. Mask such bins instead.")
        self.shape = shape[:-1]
        self.timing = Timing(self.shape, tof, tof_fwhm, tof_bin)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first, self.second

    def placed(self, grid: Grid) -> "Lines":
        if self.first.shape[-1] < len(grid.shape):
            raise InputError("The grid is a volume, but the lines have no z. Give x, y and z.")
        return self

    def arrays(self) -> dict[str, Any]:
        return {"first": self.first, "second": self.second, **self.timing.arrays()}

    def pieces(self) -> list[tuple[slice, Geometry]]:
        return [(part, self.subset(part)) for part in ranges(self.shape)]

    def subset(self, part: slice) -> "Lines":
        return Lines(self.first[part], self.second[part], **self.timing.arrays(part))

    def projection(self, grid: Grid) -> Projection:
        from torchpet.kernels.lines import AnyLines

        return AnyLines(grid.shape, grid.spacing, self.first, self.second, self.timing.flight())


class ParallelBeam(Geometry):
    """The lines s = x cos(angle) + y sin(angle), in each plane of the grid.

    ``angles`` are in radians, and ``bin_positions`` are s.
    """

    crossed_axes = 2
    subset_axis, subset_unit = -2, "views"

    def __init__(self, angles: np.ndarray, bin_positions: np.ndarray) -> None:
        self.angles, self.bin_positions = checked_angles(angles), checked_positions(bin_positions)
        self.shape = (len(self.angles), len(self.bin_positions))

    def placed(self, grid: Grid) -> "ParallelBeam":
        stacked = copy.copy(self)
        stacked.shape = (*grid.shape[:-2], *self.shape[-2:])
        return stacked

    def arrays(self) -> dict[str, np.ndarray]:
        return {"angles": self.angles, "bin_positions": self.bin_positions}

    def subset(self, part: slice) -> "ParallelBeam":
        views = ParallelBeam(self.angles[part], self.bin_positions)
        views.shape = (*self.shape[:-2], *views.shape)
        return views

    def projection(self, grid: Grid) -> Projection:
        from torchpet.kernels.parallel_beam import ParallelLines

        return ParallelLines(grid.shape, grid.pixel_size, self.angles, self.bin_positions)

    def explain_shape(self) -> str:
        return (
            f"the grid, angles and bin_positions call for {show_shape(self.shape)}. "
            "The order is ([planes,] views, bins)."
        )
