"""The grid that a scan is reconstructed on: the file's suggestion, then the user's options."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from torchpet.errors import InputError, InputWarning, integer, number
from torchpet.errors.limits import MAX_SIDE, show_shape
from torchpet.grid.grid import Grid, centred_affine, checked_affine, subsampled
from torchpet.io.scans.conventions import CONVENTIONS, Convention, Layout
from torchpet.io.scans.options import Options
from torchpet.io.scans.planes import Planes
from torchpet.io.scans.scan_file import ScanFile
from torchpet.scan.checks import as_real, as_vector

_DEFAULT_SIDE = 128


def stored_grid(
    file: ScanFile, geometry: Layout, plane_spacing: float | None, planes: Planes
) -> Grid:
    """The grid that the file suggests for all its planes."""
    plane = _suggested_plane(file, geometry)
    own_spacing = file.scalar("plane_spacing")
    if plane_spacing is not None:
        spacing = number("data.plane_spacing", plane_spacing, above=0)
    elif own_spacing is not None or planes.flat or planes.count == 1:
        spacing = 1.0 if own_spacing is None else own_spacing
    else:
        raise InputError(
            f"it is a stack of {geometry.shape[0]} planes with no plane_spacing. "
            "Set data.plane_spacing, or pick one plane with data.planes."
        )
    grid = Grid((*geometry.shape[:-2], *plane.shape), plane.pixel_size, spacing)
    if (affine := file.get("affine")) is not None:
        stretch = spacing / (own_spacing or spacing)
        placement = checked_affine(as_real("affine", affine))
        return replace(grid, placement=subsampled(placement, (0, 0, 0), (1, 1, stretch)))
    if file.is_interfile:
        in_scanner = centred_affine(grid.shape, (-grid.pixel_size, -grid.pixel_size, spacing))
        return replace(grid, placement=file.get("patient_axes") @ in_scanner)
    return grid


def chosen_grid(
    grid: Grid, image_size: int | list[int] | None, pixel_size: float | None, convention: Convention
) -> Grid:
    """Apply the user's options. One alone keeps the field of view, and the other follows."""
    if image_size is None and pixel_size is None:
        return grid
    extent = np.array(grid.shape[-2:]) * grid.pixel_size
    if pixel_size is not None:
        pixel_size = number("data.pixel_size", pixel_size, above=0)
    if image_size is None:
        if extent.max() > MAX_SIDE * (pixel_size or 1):
            raise InputError(
                f"data.pixel_size={pixel_size:g} gives more than the limit of {MAX_SIDE} pixels "
                "a side. Raise it, or set data.image_size too."
            )
        image_size = np.maximum(np.ceil(extent / pixel_size - 1e-3), 1).tolist()
    shape = _sides("data.image_size", image_size)
    if pixel_size is None:
        in_pixels = convention.image_side is not None
        pixel_size = grid.pixel_size if in_pixels else float((extent / shape).max())
    if convention.image_side and pixel_size == grid.pixel_size and not shape[0] & shape[1] & 1:
        warnings.warn(
            f"The {show_shape(shape)} grid lies half a pixel from the pixels of the image that "
            "was projected, which turned about a pixel's centre. An odd data.image_size matches.",
            InputWarning,
            stacklevel=4,
        )
    return grid.resized(*shape, pixel_size)


def truth_on(grid: Grid, file: ScanFile, own_grid: Grid) -> np.ndarray | None:
    """The file's truth, if it has one, averaged over the pixels of the chosen grid."""
    if (truth := file.array("truth", None)) is None:
        return None
    if truth.ndim == 3 and truth.shape != own_grid.shape:
        planes_first = np.moveaxis(truth, 2, 0)  # MATLAB users keep planes last
        truth = planes_first if planes_first.shape == own_grid.shape else truth
    if truth.shape != own_grid.shape:
        raise InputError(
            f"truth is {show_shape(truth.shape)}, but the file's grid is "
            f"{show_shape(own_grid.shape)}. Correct image_size, or leave truth out."
        )
    return truth if grid is own_grid else grid.average(truth, (own_grid.pixel_size,) * 2)


def stated_grid(file: ScanFile, options: Options, usual: Grid | None = None) -> Grid:
    """The grid of a file whose counts have no planes of their own.

    What it leaves out comes from the ``usual`` grid's field of view, or else from the options.
    """
    size, pixel_size = file.get("image_size"), file.scalar("pixel_size")
    sizes = None if size is None else as_vector("image_size", size).tolist()
    planes, spacing = file.scalar("image_planes"), file.scalar("plane_spacing")
    affine = file.get("affine")
    placement = None if affine is None else as_real("affine", affine)
    if usual is not None:
        stated = Options(image_size=sizes, pixel_size=pixel_size)
        if planes != 0:
            stated.image_planes, stated.plane_spacing = planes, spacing  # type: ignore[assignment]
        grid = adjusted_grid(usual, None, stated)[0]
        return replace(grid, shape=grid.shape[planes == 0 :], placement=placement)

    def needed(name: str, value: Any) -> Any:
        if value is None and (value := getattr(options, name)) is None:
            raise InputError(f"it gives no {name}. Set data.{name}.")
        return value

    shape = _sides("image_size", needed("image_size", sizes))
    pixel_size = needed("pixel_size", pixel_size)
    planes = options.image_planes if planes is None else planes
    if not (count := integer("image_planes", planes or 0, least=0, most=MAX_SIDE)):
        return Grid(shape, pixel_size, 1.0 if spacing is None else spacing, placement)
    return Grid((count, *shape), pixel_size, needed("plane_spacing", spacing), placement)


def adjusted_grid(
    own_grid: Grid, truth: np.ndarray | None, options: Options
) -> tuple[Grid, np.ndarray | None]:
    """A grid with the user's options applied along all three axes, and the truth on it."""
    grid = chosen_grid(own_grid, options.image_size, options.pixel_size, CONVENTIONS["torchpet"])
    if truth is not None and grid is not own_grid:
        truth = grid.average(truth, (own_grid.pixel_size,) * 2)
    planes, spacing = options.image_planes, options.plane_spacing
    if planes is None and spacing is None:
        return grid, truth
    if len(grid.shape) == 2:
        raise InputError(
            "its grid is 2-D. Leave out data.plane_spacing and data.image_planes, or store "
            "image_planes."
        )
    length = grid.shape[0] * grid.plane_spacing
    if spacing is not None:
        spacing = number("data.plane_spacing", spacing, above=0)
    if planes is None and spacing is not None:
        if length > MAX_SIDE * spacing:
            raise InputError(
                f"data.plane_spacing={spacing:g} gives more than the limit of {MAX_SIDE} planes."
            )
        planes = max(math.ceil(length / spacing - 1e-3), 1)
    planes = integer("data.image_planes", planes, least=1, most=MAX_SIDE)
    return _respaced(grid, truth, planes, spacing or length / planes)


def require_own_grid(sensitivity: np.ndarray | None, grid: Grid, own_grid: Grid) -> None:
    if sensitivity is not None and (grid.shape, grid.spacing) != (own_grid.shape, own_grid.spacing):
        raise InputError(
            f"its sensitivity is for a grid of {show_shape(own_grid.shape)}, so the grid cannot "
            "change. Leave out the grid's settings, or read the scanner's own file."
        )


def _respaced(
    grid: Grid, truth: np.ndarray | None, planes: int, spacing: float
) -> tuple[Grid, np.ndarray | None]:
    """The grid and its truth with other planes about the same centre."""
    step, placement = spacing / grid.plane_spacing, grid.placement
    if placement is not None:
        first = (grid.shape[0] - 1 - step * (planes - 1)) / 2
        placement = subsampled(placement, (0, 0, first), (1, 1, step))
    respaced = Grid((planes, *grid.shape[1:]), grid.pixel_size, spacing, placement)
    if truth is not None:
        side_view = Grid((planes, grid.shape[2]), spacing)
        truth = side_view.average(truth.swapaxes(0, 1), (grid.plane_spacing, spacing))
        truth = truth.swapaxes(0, 1)
    return respaced, truth


def _suggested_plane(file: ScanFile, geometry: Layout) -> Grid:
    """One plane of the file's grid. What the file leaves out is chosen to span the bins."""
    size, pixel_size = file.get("image_size"), file.scalar("pixel_size")
    positions, convention = geometry.positions, geometry.convention
    step = float(np.abs(np.diff(positions)).max()) if len(positions) > 1 else 1.0
    width = 2 * float(np.abs(positions).max()) + step
    if pixel_size is not None:
        pixel_size = number("pixel_size", pixel_size, above=0)
    elif convention.image_side is not None:
        pixel_size = step
    if size is not None:
        shape = _sides("image_size", as_vector("image_size", size).tolist())
    elif (truth := file.get("truth")) is not None and truth.ndim >= 2:
        shape = truth.shape[-2], truth.shape[-1]
    elif convention.image_side is not None and pixel_size == step:
        shape = (max(convention.image_side(len(positions)), 1),) * 2
    else:
        side = max(round(width / (pixel_size or step)), 1)
        shape = (side if pixel_size else min(side, _DEFAULT_SIDE),) * 2
    return Grid(shape, pixel_size or width / max(shape))


def _sides(name: str, size: object) -> tuple[int, int]:
    """Rows and columns, from one number or two."""
    values = as_vector(name, size).tolist() if isinstance(size, list | tuple) else [size]
    if len(values) > 2:
        raise InputError(f"{name} must be one number or [rows, columns]; got {size!r}.")
    rows, columns = (integer(name, values[i], least=1, most=MAX_SIDE) for i in (0, -1))
    return rows, columns
