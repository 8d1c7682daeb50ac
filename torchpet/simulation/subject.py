"""What a simulated scanner looks at: a phantom or the user's image, finely sampled."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from torchpet.errors import InputError, InputWarning, integer
from torchpet.grid.grid import Grid, subsampled
from torchpet.grid.image import Image
from torchpet.simulation.canvas import WATER
from torchpet.simulation.phantoms import OVERSAMPLING, draw, phantom_grid


@dataclass(frozen=True, eq=False)
class Subject:
    """The grid to reconstruct on, and each plane's oversampled activity and attenuation per mm."""

    grid: Grid
    planes: Iterable[tuple[np.ndarray, np.ndarray]]


def oversampled(grid: Grid) -> Grid:
    """One plane of the finer grid that scans are projected from."""
    rows, columns = (n * OVERSAMPLING for n in grid.shape[-2:])
    return Grid((rows, columns), grid.pixel_size / OVERSAMPLING)


def phantom_subject(
    name: str,
    size: int | None,
    pixel_size: float | None,
    planes: int | None,
    variant: int,
    layers: int = 1,
) -> Subject:
    """A built-in phantom. It fills the grid, so ``pixel_size`` scales it.

    Each plane comes as so many ``layers``.
    """
    natural = phantom_grid(name, size or 128, planes)
    grid = natural if pixel_size is None else Grid(natural.shape, pixel_size, pixel_size)
    if planes is not None:
        shape = (planes * layers, *natural.shape[1:])
        natural = Grid(shape, natural.pixel_size, natural.plane_spacing / layers)
    return Subject(grid, ((c.activity, c.mu) for c in draw(name, natural, variant, OVERSAMPLING)))


def image_subject(
    image: Image,
    size: int | None,
    pixel_size: float | None,
    planes: int | None,
    first_plane: int | None,
    *,
    normalize: bool,
) -> Subject:
    """Planes of an image, taken as uniform within each voxel and as water within its outline.

    The grid shares the image's centre, and is the image's own unless ``size`` or ``pixel_size``
    is set. An image with no voxel size fills the grid, as a phantom does.
    """
    total, rows, columns = image.volume.shape
    count = integer("simulation.planes", planes or 1, least=1, most=total)
    first = (total - count + 1) // 2 if first_plane is None else first_plane
    first = integer("simulation.first_plane", first, least=0, most=total - count)
    activity = _usable_activity(image.volume[first : first + count])
    if normalize:
        activity = activity / activity.max()

    side = (pixel_size or 1.0) * (size or max(rows, columns)) / max(rows, columns)
    depth, height, width = image.voxel_size or (side, side, side)
    extent = np.array([rows * height, columns * width])
    pixel_size = pixel_size or (extent.max() / size if size else min(height, width))
    shape = (size, size) if size else np.ceil(extent / pixel_size - 1e-3).astype(int).tolist()
    grid = Grid((*(() if planes is None else (count,)), *shape), pixel_size, depth)
    if image.affine is not None:
        down, across = pixel_size / height, pixel_size / width
        top = (rows - 1 - down * (shape[0] - 1)) / 2
        left = (columns - 1 - across * (shape[1] - 1)) / 2
        placement = subsampled(image.affine, (left, top, first), (across, down, 1))
        grid = replace(grid, placement=placement)

    threshold = 0.05 * np.percentile(activity[activity > 0], 99)
    fine_planes = (oversampled(grid).average(plane, (height, width)) for plane in activity)
    return Subject(grid, ((fine, WATER * _outline(fine > threshold)) for fine in fine_planes))


def _usable_activity(values: np.ndarray) -> np.ndarray:
    """Zero what cannot be activity, with a warning unless it is slight undershoot."""
    activity = np.where(np.isfinite(values) & (values > 0), values, 0).astype(np.float64)
    if not activity.any():
        raise InputError(
            "The chosen planes of simulation.image have no activity above 0. "
            "Pick others with simulation.first_plane."
        )
    unusable = ~np.isfinite(values) | (values < -0.01 * activity.max())
    if unusable.any():
        warnings.warn(
            f"{unusable.sum():,} voxels of simulation.image are negative or not finite, "
            "and are taken as 0.",
            InputWarning,
            stacklevel=2,
        )
    return activity


def _outline(active: np.ndarray) -> np.ndarray:
    """The pixels that have an active one above, below, to the left and to the right."""
    inside = np.ones_like(active)
    for axis in (0, 1):
        inside &= np.logical_or.accumulate(active, axis)
        inside &= np.flip(np.logical_or.accumulate(np.flip(active, axis), axis), axis)
    return inside
