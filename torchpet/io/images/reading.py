"""Images in any supported format, turned to one orientation."""

import warnings
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import check_size, show_shape
from torchpet.grid.grid import Grid, checked_affine
from torchpet.grid.image import Image
from torchpet.grid.resample import resample
from torchpet.io.arrays import ARRAY_SUFFIXES, open_arrays
from torchpet.io.files import naming, parsing, split_key
from torchpet.io.images.dicom import is_dicom, read_dicom
from torchpet.io.images.mgh import read_mgh
from torchpet.io.images.nifti import read_nifti
from torchpet.io.interfile import read_interfile_image
from torchpet.scan.checks import as_real


def read_image(path: str | Path) -> Image:
    """Read NIfTI, ``.mgz``, DICOM (a file or a folder), Interfile ``.hv``, PNG or a bare array.

    The values are float64, shaped ``(row, column)`` if there is one plane. ``file:key`` names
    one array in an ``.npz`` or ``.mat`` file.
    """
    file, key = split_key(path)
    with naming(file):
        image = _read_as_stored(file, key)
        values, affine = as_real("the image", image.values), image.affine
        if values.ndim not in (2, 3) or not values.size:
            raise InputError(
                f"it is {show_shape(values.shape)}, but an image is ([planes,] rows, columns)."
            )
        if affine is not None:
            values, affine = _reoriented(values, checked_affine(affine))
        if values.ndim == 3 and len(values) == 1:
            values = values[0]
        return Image(np.ascontiguousarray(values), affine, image.unit)


def read_on_grid(path: str | Path, grid: Grid, *, labels: bool = False) -> np.ndarray:
    """Read an image as an array of ``grid.shape``: float64, or int64 for ``labels``.

    An image with geometry is resampled through world coordinates, by nearest neighbour for
    labels, and is 0 beyond its edge. One without must have the grid's shape. NaN, with which
    some programs fill the background, becomes 0 with a warning.
    """
    return on_grid(path, read_image(path), grid, labels=labels, least_cover=0.5)


def on_grid(
    path: str | Path, image: Image, grid: Grid, *, labels: bool = False, least_cover: float
) -> np.ndarray:
    """Put the image from ``path`` on a grid, and warn if it covers less than a share of it."""
    with naming(path):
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
        raise InputError("labels must be whole numbers. Give each region one number.")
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


def _read_as_stored(file: Path, key: str | None) -> Image:
    name = file.name.lower()
    if file.is_dir():
        return read_dicom(file)
    if name.endswith(ARRAY_SUFFIXES):
        arrays = open_arrays(file)
        return Image(arrays[arrays.choose(key, "image")])
    if name.endswith((".nii", ".nii.gz", ".hdr", ".img")):
        return read_nifti(file)
    if name.endswith((".mgz", ".mgh")):
        return read_mgh(file)
    if name.endswith(".hv"):
        return read_interfile_image(file)
    if name.endswith(".png"):
        return _read_png(file)
    if is_dicom(file):
        return read_dicom(file)
    raise InputError(
        "this kind of file is not supported for an image. "
        "Use NIfTI, DICOM, an Interfile .hv header, .mgz, PNG, .npy, .mat or .csv."
    )


def _read_png(file: Path) -> Image:
    import PIL.Image

    with parsing(file, "a PNG picture"), PIL.Image.open(file, formats=["PNG"]) as picture:
        check_size("the picture", picture.size)
        if picture.mode not in ("RGB", "RGBA", "P", "LA"):
            return Image(np.array(picture))
        channels = np.array(picture.convert("RGBA"))
        if np.ptp(channels[..., :3], axis=-1).any():
            raise InputError("it is in colour, which does not give values. Save it in grey.")
        return Image(np.where(channels[..., 3] > 0, channels[..., 0], 0))


def _reoriented(volume: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Swap and flip axes so that they point most nearly left, back and up. No voxel moves."""
    from nibabel import orientations

    change = orientations.ornt_transform(
        orientations.io_orientation(affine), orientations.axcodes2ornt("LPS")
    )
    affine = affine @ orientations.inv_ornt_aff(change, volume.T.shape)
    return orientations.apply_orientation(volume.T, change).T, affine
