"""The geometry of 3-D sinograms with oblique segments, and perhaps time of flight."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import show_shape
from torchpet.grid import Grid
from torchpet.scan.checks import as_real
from torchpet.scan.geometry import Geometry, ranges
from torchpet.scan.timing import SIGMA_PER_FWHM, Timing

if TYPE_CHECKING:
    from torchpet.kernels.oblique import ObliqueLines
    from torchpet.kernels.slabs import Bins, Layout

_HALF_LENGTH = 1000.0  # in mm, of what ``lines`` gives: beyond any grid
_UNEVEN = 1e-3  # of the axial step


class ObliqueSinograms(Geometry):
    """Counts as ``(view, radial, segment, tof, axial)``, for a volume. Lengths are in mm.

    A bin's line is x = s cos φ - l sin φ, y = s sin φ + l cos φ and z = height + slope · l.
    Without time of flight, that axis has length 1. Mask the axial bins that a segment lacks.

    Args:
        view_angles: φ in radians, as ``(view,)`` or ``(view, radial)``.
        radial_positions: s, as ``(radial,)`` or ``(view, radial)``.
        segment_slopes: As ``(segment,)`` or ``(radial, segment)``.
        axial_positions: The heights, as ``(axial,)`` or ``(segment, axial)``, on one rising step.
        tof_offsets: The centre of each time-of-flight bin along the line, from l = 0 and positive
            as l grows.
        tof_fwhm: The timing's resolution.
        tof_bin: The width of a time-of-flight bin, as for :class:`Lines`.
        line_spread: The sd of angle, position, slope and height among the lines that one bin
            holds. The projector blurs by as much.
    """

    subset_unit = "views"

    def __init__(
        self,
        view_angles: np.ndarray,
        radial_positions: np.ndarray,
        segment_slopes: np.ndarray,
        axial_positions: np.ndarray,
        tof_offsets: np.ndarray | None = None,
        tof_fwhm: float | None = None,
        tof_bin: float | None = None,
        line_spread: Any = (0.0, 0.0, 0.0, 0.0),
    ) -> None:
        angles = _table("view_angles", view_angles)
        positions = _table("radial_positions", radial_positions)
        slopes = _table("segment_slopes", segment_slopes)
        heights = _table("axial_positions", axial_positions)
        views, radials, segments = len(angles), positions.shape[-1], slopes.shape[-1]
        self.angles = _filled("view_angles", angles.reshape(views, -1), views, radials)
        self.positions = _filled("radial_positions", positions, views, radials)
        self.slopes = _filled("segment_slopes", slopes, radials, segments)
        self.heights = _filled("axial_positions", heights, segments, heights.shape[-1])
        steps = np.diff(self.heights)
        if steps.size and not np.ptp(steps) < _UNEVEN * steps.min():
            raise InputError("axial_positions must rise by one even step, in every segment.")
        self.line_spread = _table("line_spread", line_spread).ravel()
        if len(self.line_spread) != 4 or self.line_spread.min() < 0:
            raise InputError("line_spread must be four sd: of angle, position, slope and height.")

        self.tof = None if tof_offsets is None else _table("tof_offsets", np.ravel(tof_offsets))
        tofs = 1 if self.tof is None else len(self.tof)
        timing = Timing((tofs,), self.tof, tof_fwhm, tof_bin)
        self.tof_fwhm, self.tof_bin = timing.fwhm or None, timing.bin or None
        self.shape = (views, radials, segments, tofs, heights.shape[-1])

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        angles, s = (x[:, :, None, None, None] for x in (self.angles, self.positions))

        def end(along: float) -> np.ndarray:
            x = s * np.cos(angles) - along * np.sin(angles)
            y = s * np.sin(angles) + along * np.cos(angles)
            z = self.heights[:, None] + along * self.slopes[:, :, None, None]
            return np.broadcast_to(np.stack(np.broadcast_arrays(x, y, z), -1), (*self.shape, 3))

        return end(-_HALF_LENGTH), end(_HALF_LENGTH)

    def placed(self, grid: Grid) -> "ObliqueSinograms":
        if len(grid.shape) < 3:
            raise InputError("Oblique sinograms need a volume, but the grid is 2-D. Give planes.")
        return self

    def arrays(self) -> dict[str, Any]:
        timed = {"tof_offsets": self.tof, "tof_fwhm": self.tof_fwhm, "tof_bin": self.tof_bin or 0.0}
        return {
            "view_angles": self.angles,
            "radial_positions": self.positions,
            "segment_slopes": self.slopes,
            "axial_positions": self.heights,
            "line_spread": self.line_spread,
            **({} if self.tof is None else timed),
        }

    def pieces(self) -> list[tuple[slice, Geometry]]:
        return [(part, self.subset(part)) for part in ranges(self.shape)]

    def subset(self, part: slice) -> "ObliqueSinograms":
        views = copy.copy(self)
        views.angles, views.positions = self.angles[part], self.positions[part]
        views.shape = (len(views.angles), *self.shape[1:])
        return views

    def projection(self, grid: Grid) -> "ObliqueLines":
        from torchpet.kernels.oblique import ObliqueLines

        return ObliqueLines(*self._for_kernels(grid))

    def interpolation_variances(self, grid: Grid) -> list[float]:
        return self._for_kernels(grid)[0].own_variances()

    def explain_shape(self) -> str:
        order = "(views, radial bins, segments, time-of-flight bins, axial bins)"
        return f"the geometry calls for {show_shape(self.shape)}. The order is {order}."

    def _for_kernels(self, grid: Grid) -> tuple["Layout", "Bins"]:
        from torchpet.kernels.slabs import Bins, Layout

        tof, sd = (
            np.zeros(1) if self.tof is None else self.tof,
            (self.tof_fwhm or 0) * SIGMA_PER_FWHM,
        )
        lines = self.angles, self.positions, self.slopes, self.heights
        bins = Bins(*lines, tof, sd, self.tof_bin or 0, tuple(self.line_spread.tolist()))
        return Layout.of(grid.shape, grid.spacing, bins), bins


def _table(name: str, values: Any) -> np.ndarray:
    table = as_real(name, np.atleast_1d(values))
    if table.ndim > 2 or not table.size or not np.isfinite(table).all():
        raise InputError(f"{name} must be a vector or a matrix of finite numbers.")
    return table


def _filled(name: str, table: np.ndarray, rows: int, columns: int) -> np.ndarray:
    try:
        return np.broadcast_to(table, (rows, columns)).copy()
    except ValueError:
        raise InputError(
            f"{name} is {show_shape(table.shape)}, but the other arrays call for "
            f"{show_shape((rows, columns))}."
        ) from None
