"""Images in any supported format, turned to one orientation."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import show_shape
from torchpet.grid.fine import Cells
from torchpet.grid.grid import Grid, checked_affine
from torchpet.grid.image import Image
from torchpet.grid.labels import Labels, carried
from torchpet.grid.resample import reoriented, resample
from torchpet.io.arrays import open_arrays
from torchpet.io.files import naming, split_key
from torchpet.io.images.dicom import read_dicom, read_dicom_labels
from torchpet.io.images.formats import identify
from torchpet.io.images.interfile import read_interfile_image
from torchpet.io.images.label_tables import names_of
from torchpet.io.images.masks import joined, shortened, whole_numbers
from torchpet.io.images.mgh import read_mgh
from torchpet.io.images.nifti import read_nifti
from torchpet.io.images.placement import placed
from torchpet.io.images.png import read_png
from torchpet.scan.checks import as_real
from torchpet.scan.exam import UNITS


def read_image(path: str | Path) -> Image:
    """Read NIfTI, ``.mgz``, DICOM (a file or a folder), Interfile, PNG or a bare array.

    The values are float64, shaped ``(row, column)`` if there is one plane. ``file:key`` names
    one array in an ``.npz`` or ``.mat`` file.
    """
    file, key = split_key(path)
    with naming(file):
        return _turned(_read_as_stored(file, key))


def read_label_file(path: str | Path, grid: Grid) -> Image:
    """Read labels at their own resolution, with their names, and placed for this grid."""
    file, key = split_key(path)
    with naming(file):
        image = whole_numbers(_read_as_stored(file, key, labels_for=grid))
        if stacked := image.values.ndim == 4:
            image = replace(image, values=joined(file, image.values))
        image = replace(image, names=image.names or names_of(file, renumbered=stacked))
        return placed(path, _turned(image), grid)


def read_on_grid(
    path: str | Path, grid: Grid, *, labels: bool = False, quantity: str | None = None
) -> np.ndarray:
    """Read an image as an array of ``grid.shape``: float64, or int64 for ``labels``.

    An image with geometry is resampled through world coordinates, by nearest neighbour for
    labels, and is 0 beyond its edge. One without must have the grid's shape. NaN, with which
    some programs fill the background, becomes 0 with a warning.

    ``quantity`` converts a DICOM PET series by its own dose and times: to ``concentration``
    (Bq/mL at the scan's start), ``suv`` or ``sul``.
    """
    if quantity is not None:
        if labels or quantity not in tuple(UNITS):
            raise InputError(f"quantity must be {' or '.join(UNITS)}, and is not for labels.")
        with naming(file := split_key(path)[0]):
            if identify(file)[0] != "dicom":
                raise InputError("only a DICOM PET series can be converted. Leave out quantity.")
            image = _turned(read_dicom(file, quantity))
        return on_grid(path, image, grid, least_cover=0.5)
    if not labels:
        return on_grid(path, read_image(path), grid, least_cover=0.5)
    found = read_pixel_labels(path, grid)
    if cut := list(map(str, found.outside)):
        _warn(f"{path}: the grid leaves out all or part of these labels: {shortened(cut)}.")
    return found.values.astype(np.int64)


def read_pixel_labels(path: str | Path, grid: Grid) -> Labels:
    """Labels on the grid's own pixels. One that is smaller than a pixel gets the nearest."""
    image = read_label_file(path, grid)
    with naming(path):
        volume = as_int32(checked_volume(path, image, labels=True))
        image = replace(image, values=volume.reshape(image.values.shape))
        if image.affine is None:
            return Labels(on_grid(path, image, grid, least_cover=0), image.names)
        labels = carried(volume, image.affine, Cells(grid.shape, grid.affine))
        covered = resample(volume, image.affine, grid, nearest=True)[1]
        if covered.any() or not len(labels.present):
            check_cover(path, volume.shape, image.affine, grid, covered, least_cover=None)
        return named(labels, image.names)


def named(labels: Labels, names: dict[int, str]) -> Labels:
    """The labels with those of the names that are theirs."""
    return replace(labels, names={k: names[k] for k in labels.listed.tolist() if k in names})


def as_int32(volume: np.ndarray) -> np.ndarray:
    if max(volume.max(), -volume.min()) >= 2**31:
        raise InputError("labels must be below 2^31. Number the regions afresh.")
    return np.rint(volume).astype(np.int32)


def on_grid(
    path: str | Path, image: Image, grid: Grid, *, labels: bool = False, least_cover: float
) -> np.ndarray:
    """Put the image from ``path`` on a grid, and warn if it covers less than a share of it."""
    with naming(path):
        image = placed(path, image, grid)
        volume, affine = checked_volume(path, image, labels=labels), image.affine
        if affine is not None:
            values, covered = resample(volume, affine, grid, nearest=labels)
            check_cover(path, volume.shape, affine, grid, covered, None if labels else least_cover)
        elif volume.shape == (1, *grid.shape)[-3:]:
            values = volume.reshape(grid.shape)
        else:
            raise InputError(
                f"it is {show_shape(image.values.shape)} and the grid is {show_shape(grid.shape)}"
                ", and it has no geometry to resample it by. Give that shape, or a NIfTI file."
            )
        return np.rint(values).astype(np.int64) if labels else values


def checked_volume(path: str | Path, image: Image, *, labels: bool) -> np.ndarray:
    """The image's values as a finite volume, and as whole numbers if they are ``labels``."""
    volume = image.volume
    if labels and (np.abs(volume - np.rint(np.nan_to_num(volume))) > 1e-3).any():
        raise InputError(
            "labels must be whole numbers. Give each region one number, and resample labels "
            "only by nearest neighbour."
        )
    if np.isinf(volume).any() or np.isnan(volume).all():
        raise InputError("it has infinite values, or nothing but NaN. Replace them.")
    if (missing := np.isnan(volume)).any():
        _warn(f"{path} is NaN in {missing.sum():,} voxels, which are taken as 0.")
        volume = np.where(missing, 0, volume)
    return volume


def check_cover(
    path: str | Path,
    shape: tuple[int, ...],
    affine: np.ndarray,
    grid: Grid,
    covered: np.ndarray,
    least_cover: float | None,
) -> None:
    """Refuse a volume that misses the grid, and warn if it covers less than a share of it."""
    if covered.all():
        return
    sizes = np.array(shape[::-1])
    blank = np.diag([-1.0, -1, 1, 1])  # the identity, once reoriented
    blank[:2, 3] = sizes[:2] - 1
    if np.allclose(affine, blank):
        raise InputError(
            "its affine is the identity, which does not match the scan's grid. Save it with the "
            "affine of one of the run's maps, or as .npy in the grid's shape."
        )
    if not covered.any():
        raise InputError(
            f"it does not overlap the scan's grid: {show_centres(affine, shape, grid)}. "
            "Register it to the scan."
        )
    if least_cover is None:
        return
    if covered.mean() < least_cover or not covered.any(axis=(-2, -1)).all():
        _warn(f"{path} covers only {covered.mean():.0%} of the grid; the rest is taken as 0.")


def show_centres(affine: np.ndarray, shape: tuple[int, ...], grid: Grid) -> str:
    """Where a volume and the grid lie, as messages give it."""
    ours, theirs = _centre(affine, shape), _centre(grid.affine, grid.shape)
    return f"its centre is at {ours} mm, and the grid's at {theirs}"


def _centre(affine: np.ndarray, shape: tuple[int, ...]) -> str:
    middle = (np.array((*shape[::-1], 1)[:3]) - 1) / 2
    return f"({', '.join(str(round(x)) for x in affine[:3] @ [*middle, 1])})"


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _read_as_stored(file: Path, key: str | None, labels_for: Grid | None = None) -> Image:
    kind, file = identify(file)
    if kind == "arrays":
        arrays = open_arrays(file)
        return Image(arrays[arrays.choose(key, "image")])
    if kind == "dicom":
        return read_dicom(file) if labels_for is None else read_dicom_labels(file, key, labels_for)
    if kind == "png":
        return read_png(file, labels=labels_for is not None)
    if kind == "nifti":
        return read_nifti(file, own=False)
    return read_mgh(file) if kind == "mgh" else read_interfile_image(file)


def _turned(image: Image) -> Image:
    values, affine = as_real("the image", image.values), image.affine
    if values.ndim == 4 and len(values) == 1:
        values = values[0]
    if values.ndim == 4 and affine is not None:
        raise InputError(
            f"it is {show_shape(values.T.shape)}, a series of volumes. Save one frame by itself."
        )
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(
            f"it is {show_shape(values.shape)}, but an image is ([planes,] rows, columns)."
        )
    if affine is not None:
        values, affine = reoriented(values, checked_affine(affine))
    if values.ndim == 3 and len(values) == 1:
        values = values[0]
    return replace(image, values=np.ascontiguousarray(values), affine=affine)
