"""Images and labels at their own resolution: on cells that divide the grid's pixels."""

import os
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_LABELS, show_shape
from torchpet.grid.fine import MOST_FACTOR, Cells, factors_for, factors_of
from torchpet.grid.grid import Grid
from torchpet.grid.image import Image
from torchpet.grid.labels import Labels, carried
from torchpet.grid.resample import resample
from torchpet.io.files import naming
from torchpet.io.images.placement import placed
from torchpet.io.images.reading import (
    as_int32,
    check_cover,
    checked_volume,
    named,
    read_image,
    read_label_file,
    show_centres,
)


def read_fine_labels(source: Any, grid: Grid) -> Labels:
    """Labels from a file or an array. None that lies within the grid is lost."""
    name, image = _opened(source, "The label image", grid, labels=True)
    with naming(name):
        volume = _as_labels(checked_volume(name, image, labels=True))
        if image.affine is None:
            return named(Labels(_as_fine(volume, image, grid)), image.names)
        cells = Cells.dividing(grid, factors_for(image.affine, grid, sharp=True))
        labels = carried(volume, image.affine, cells)
        covered = resample(volume, image.affine, grid, nearest=True)[1]
        if covered.any() or not len(labels.present):
            check_cover(name, volume.shape, image.affine, grid, covered, least_cover=None)
        if not len(labels.present):
            if covered.all():
                raise InputError(
                    "none of its labels lies within the scan's grid, which it covers. "
                    "Check data.planes, and the field of view."
                )
            raise InputError(
                "none of its labels lies within the scan's grid: "
                f"{show_centres(image.affine, volume.shape, grid)}. Register it to the scan."
            )
        return named(labels, image.names)


def read_fine_image(source: Any, grid: Grid) -> np.ndarray:
    """An image from a file or an array, as float32. It is 0 beyond its edge."""
    name, image = _opened(source, "The anatomical image", grid, labels=False)
    with naming(name):
        volume = checked_volume(name, image, labels=False)
        if image.affine is None:
            values = seen = _as_fine(volume, image, grid).astype(np.float32)
        else:
            cells = Cells.dividing(grid, factors_for(image.affine, grid, sharp=False))
            values = np.empty((1, *cells.shape)[-3:], np.float32)
            covered = np.empty(values.shape, bool)
            for plane, layer in enumerate(cells.planes()):
                values[plane], covered[plane] = resample(volume, image.affine, layer, nearest=False)
            check_cover(name, volume.shape, image.affine, grid, covered, least_cover=0.5)
            values, seen = values.reshape(cells.shape), values[covered]
        if seen.min() == seen.max():
            raise InputError(
                f"it is {seen.min():g} all over the scan's grid, so it shows no anatomy. "
                "Check that it is the right file, and that it is registered to the scan."
            )
        return values


def _opened(source: Any, words: str, grid: Grid, *, labels: bool) -> tuple[str, Image]:
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        return path, read_label_file(path, grid) if labels else placed(path, read_image(path), grid)
    values = np.asarray(source)
    if values.dtype.kind not in "biuf" or values.ndim not in (2, 3) or not values.size:
        got = f"{show_shape(values.shape)} of {values.dtype}" if values.ndim else repr(source)
        raise InputError(f"{words} must be a file, or an array of 2 or 3 axes; got {got}.")
    return words, Image(values.astype(np.float64))


def _as_labels(volume: np.ndarray) -> np.ndarray:
    volume = as_int32(volume)
    count = len(np.unique(volume[volume != 0]))
    if not count:
        raise InputError("it is 0 everywhere, so it marks no region. Check the file.")
    if count > MAX_LABELS:
        raise InputError(
            f"it has {count:,} labels, beyond the limit of {MAX_LABELS}. Join some regions. "
            "If it is an MR or CT image, give it as anatomy.image."
        )
    return volume


def _as_fine(volume: np.ndarray, image: Image, grid: Grid) -> np.ndarray:
    """An image with no geometry is taken to fill the grid."""
    values = volume[0] if len(grid.shape) == 2 and len(volume) == 1 else volume
    if values.ndim == len(grid.shape):
        factors = np.array(factors_of(values.shape, grid.shape))
        if factors.max() <= MOST_FACTOR and np.array_equal(factors * grid.shape, values.shape):
            return values
    raise InputError(
        f"it is {show_shape(image.values.shape)} and the grid is {show_shape(grid.shape)}, and it "
        f"has no geometry to resample it by. Give 1 to {MOST_FACTOR} times the grid's size along "
        "each axis, or a NIfTI file."
    )
