"""NIfTI images, in and out."""

import contextlib
import gzip
import itertools
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import check_size, show_shape
from torchpet.grid.fine import Cells
from torchpet.grid.grid import Grid, centred_affine
from torchpet.grid.image import Image
from torchpet.io.files import parsing, writing
from torchpet.io.images.formats import unzipped

_MARK, _BEFORE_UNIT = "torchpet", "; unit: "  # in the header's description
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and microns


def read_nifti(path: Path, *, own: bool = True) -> Image:
    """Read the scaled values as ``([volume,] plane, row, column)``, in the file's own directions.

    A run's ``own`` files are placed by its grid, so their two affines are not compared.
    """
    with parsing(path, "a NIfTI image"), contextlib.ExitStack() as stack:
        file = _opened(path, stack)
        check_size("the image", file.shape)
        volumes = [n for n in [math.prod(file.shape[3:])] if n > 1]
        if file.get_data_dtype().names:
            raise InputError("it is in colour, which does not give values. Save its own numbers.")
        values = np.asarray(file.dataobj).reshape((*(*file.shape, 1, 1)[:3], *volumes)).T
        header = file.header
        affine = np.array(header.get_best_affine())
        gap = 0.0 if own else _disagreement(header, values.shape[-3:])
        scaled = (file.dataobj.slope, file.dataobj.inter) != (1, 0)
        step = abs(file.dataobj.slope) if scaled and file.get_data_dtype().kind in "iu" else 0.0
    millimetres = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    if gap:
        _warn(
            f"{path} has a qform and an sform that differ by up to {gap * millimetres:.3g} mm. "
            "The sform is used, and some viewers use the other. Check which is right, and set "
            "both to it."
        )
    if not header["sform_code"] and not header["qform_code"]:
        _warn(
            f"{path} has no orientation. It is taken as centred, with its axes toward the "
            "patient's left, back and head."
        )
        column, row, plane = (float(size) or 1.0 for size in header["pixdim"][1:4])
        affine = centred_affine(values.shape[-3:], (column, row, plane))
    affine[:3] *= millimetres
    writer, _, unit = header["descrip"].item().decode(errors="ignore").partition(_BEFORE_UNIT)
    unit = unit if writer == _MARK else ""
    return Image(values, affine, unit or None, step=step, origin_in_doubt=writer != _MARK)


def read_extensions(path: Path) -> list[bytes]:
    """The content of each extension of the header."""
    with contextlib.ExitStack() as stack:
        extensions = _opened(path, stack).header.extensions
    # nibabel has had ``content`` since 5.3.
    contents = [x.content if hasattr(x, "content") else x.get_content() for x in extensions]
    return [content for content in contents if isinstance(content, bytes)]


def _opened(path: Path, stack: contextlib.ExitStack) -> Any:
    """One file or a pair, of either version, compressed or not, whatever it is called."""
    import nibabel as nib

    stream = stack.enter_context(unzipped(path))
    start = stream.read(348)
    stream.seek(0)
    kinds = {
        b"n+1": nib.Nifti1Image,
        b"ni1": nib.Nifti1Pair,
        b"n+2": nib.Nifti2Image,
        b"ni2": nib.Nifti2Pair,
    }
    kind: Any = kinds.get(start[4:7]) or kinds.get(start[344:347])
    if kind is None and nib.AnalyzeHeader.may_contain_header(start):
        raise InputError("it does not say which side is left. Convert it to NIfTI.")
    files = dict.fromkeys(("header", "image"), nib.FileHolder(fileobj=stream))
    if kind in (nib.Nifti1Pair, nib.Nifti2Pair):
        stem = Path(str(path).removesuffix(".gz"))
        names = [stem.with_suffix(suffix) for suffix in (".img", ".IMG", ".img.gz")]
        if (data := next((name for name in names if name.is_file()), None)) is None:
            raise InputError(f"its data file {names[0].name} is missing. Put it beside the header.")
        files["image"] = nib.FileHolder(fileobj=stack.enter_context(unzipped(data)))
    log = logging.getLogger("nibabel.global")
    stack.callback(setattr, log, "disabled", log.disabled)
    log.disabled = True
    return kind.from_file_map(files, mmap=False)


def _disagreement(header: Any, shape: tuple[int, ...]) -> float:
    """How far apart the two affines put a corner, or 0 if that is a small part of a voxel."""
    if not header["sform_code"] or not header["qform_code"]:
        return 0.0
    try:
        qform, sform = header.get_qform(), header.get_sform()
    except ValueError:  # not a rotation, so no viewer can use it
        return 0.0
    corners = np.array(list(itertools.product(*((0, n - 1) for n in shape[::-1]), [1])))
    gap = float(np.linalg.norm(corners @ (qform - sform).T, axis=1).max())
    return gap if gap > 0.25 * np.linalg.norm(sform[:3, :3], axis=0).min() else 0.0


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def write_nifti(
    path: str | Path, values: np.ndarray, grid: Grid | Cells, unit: str | None = None
) -> None:
    """Write an image of ``grid.shape`` as ``[column, row, plane]``, with the grid's affine.

    The header's description states the ``unit`` of its values.
    """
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
    axes = grid.affine[:3, :3] / np.linalg.norm(grid.affine[:3, :3], axis=0)
    if np.allclose(axes.T @ axes, np.eye(3), atol=1e-4):  # a qform cannot hold a shear
        file.set_qform(grid.affine, code="aligned")
    file.header["descrip"] = (f"{_MARK}{_BEFORE_UNIT}{unit}" if unit else _MARK).encode()[:79]
    file.header.set_xyzt_units("mm")
    data = file.to_bytes()
    with writing(path) as scratch:
        zipped = str(path).lower().endswith(".gz")
        scratch.write_bytes(gzip.compress(data, compresslevel=1, mtime=0) if zipped else data)
