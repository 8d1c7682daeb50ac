"""NIfTI images, in and out."""

import gzip
import logging
import warnings
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import check_size, show_shape
from torchpet.grid.fine import Cells
from torchpet.grid.grid import Grid, centred_affine
from torchpet.grid.image import Image
from torchpet.io.files import parsing, writing

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and microns


def read_nifti(path: Path) -> Image:
    """Read the scaled values as ``(plane, row, column)``, in the file's own directions."""
    import nibabel as nib

    with parsing(path, "a NIfTI image"):
        log = logging.getLogger("nibabel.global")
        was_disabled, log.disabled = log.disabled, True
        try:
            file = nib.load(path, mmap=False)
        finally:
            log.disabled = was_disabled
        if not isinstance(file, nib.Nifti1Pair):
            raise InputError("it does not say which side is left. Convert it to NIfTI.")
        if any(n != 1 for n in file.shape[3:]):
            raise InputError(
                f"it is {show_shape(file.shape)}, a series of volumes. Save one frame by itself."
            )
        check_size("the image", file.shape)
        values = np.asarray(file.dataobj).reshape((*file.shape, 1, 1)[:3]).T
        header = file.header
        affine = np.array(header.get_best_affine())
        if not header["sform_code"] and not header["qform_code"]:
            warnings.warn(
                f"{path} has no orientation. It is taken as centred, with its axes toward the "
                "patient's left, back and head.",
                InputWarning,
                stacklevel=2,
            )
            column, row, plane = (float(size) or 1.0 for size in header["pixdim"][1:4])
            affine = centred_affine(values.shape, (column, row, plane))
        affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
        return Image(values, affine)


def write_nifti(path: str | Path, values: np.ndarray, grid: Grid | Cells) -> None:
    """Write an image of ``grid.shape`` as ``[column, row, plane]``, with the grid's affine."""
    import nibabel as nib

    values = np.asarray(values)
    if values.shape != grid.shape:
        raise InputError(
            f"{path}: the image is {show_shape(values.shape)}, but its grid is "
            f"{show_shape(grid.shape)}."
        )
    if not str(path).lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path}: the name of a NIfTI file must end in .nii or .nii.gz.")
    if values.dtype == bool:
        values = values.astype(np.uint8)
    elif values.dtype.kind in "iu" and np.array_equal(values, values.astype(np.int32)):
        values = values.astype(np.int32)  # few viewers open 64-bit integers
    elif values.dtype != np.float32:
        values = values.astype(np.float64)
    file = nib.Nifti1Image(values.reshape(-1, *grid.shape[-2:]).T, grid.affine)
    file.set_qform(grid.affine, code="aligned")
    file.header.set_xyzt_units("mm")
    data = file.to_bytes()
    with writing(path) as scratch:
        zipped = str(path).lower().endswith(".gz")
        scratch.write_bytes(gzip.compress(data, compresslevel=1, mtime=0) if zipped else data)
