"""Interfile images, in STIR's layout."""

import math
import warnings
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import check_size
from torchpet.grid.image import Image
from torchpet.io.files import naming
from torchpet.io.images.dicom_values import unit_called
from torchpet.io.interfile import Header

# Keys that change a value or a place, each with the only setting that is read.
_ONLY = {
    "slice orientation": "transverse",
    "%patient orientation": "hfs",
    "%image orientation": "{1,0,0,0,1,0}",
}
_UNSTATED = ("unknown", "other")


def read_interfile_image(path: Path) -> Image:
    """Read an image as ``(plane, row, column)``, placed with the scanner's centre at the origin."""
    with naming(path):
        header = Header(path)
        labels = [header.word(f"matrix axis label [{i}]", x) for i, x in enumerate("xyz", 1)]
        if labels != ["x", "y", "z"] or header.integer("number of dimensions", 3) > 3:
            raise InputError("its axes are not x, y and z, so it is not an image in STIR's layout.")
        for key, only in _ONLY.items():
            if header.word(key, only) not in (only, "unknown"):
                raise InputError(
                    f"'{key} := {header.text(key)[:40]}' is not supported. Convert it to NIfTI."
                )
        sizes = [header.integer(f"matrix size [{i}]") for i in (1, 2)]
        planes = ("matrix size [3]", "number of slices", "total number of images")
        sizes.append(header.integer(next(filter(header.has, planes), planes[0])))
        check_size("the image", sizes)
        affine, axes = _in_scanner(header, sizes), header.patient_axes()
        scales, offset, unit = _scaling(header, sizes[2])
        stored = header.data(math.prod(sizes)).reshape(sizes[::-1])
        scaled = stored.dtype.kind in "iu" and (scales != 1).any()
        position = [header.word(f"patient {x}", "unknown") for x in ("orientation", "rotation")]
        with np.errstate(all="ignore"):
            return Image(
                stored * scales[:, None, None] + offset,
                axes @ affine,
                unit,
                step=float(np.abs(scales).max()) if scaled else 0.0,
                scanner_axes=np.diag(axes)[:3],
                position_is_stated=all(word not in _UNSTATED for word in position),
            )


def _in_scanner(header: Header, sizes: list[int]) -> np.ndarray:
    affine, castor = np.eye(4), header.has("CASToR version")
    for axis, size in enumerate(sizes):
        key = f"scaling factor (mm/pixel) [{axis + 1}]"
        in_pixels = ("centre-centre slice separation (pixels)", "slice thickness (pixels)")
        if axis == 2 and not header.has(key) and any(map(header.has, in_pixels)):
            step = header.number(next(filter(header.has, in_pixels)), above=0) * affine[0, 0]
        else:
            step = header.number(key, above=0)
        key = f"first pixel offset (mm) [{axis + 1}]"
        if castor and header.number(key, 0):
            raise InputError(f"CASToR's '{key}' is not supported. Convert the image to NIfTI.")
        first = header.number(key, 0 if axis == 2 else -(size // 2) * step)
        if castor and axis < 2:
            first = -(size - 1) / 2 * step
        affine[axis, axis], affine[axis, 3] = step, first
    affine[2, 3] -= affine[2, 2] * (sizes[2] - 1) / 2  # STIR centres the planes in the scanner
    if castor:
        message = f"{header.path} is CASToR's. It is taken as centred, with STIR's axes: check it."
        warnings.warn(message, InputWarning, stacklevel=3)
    return affine


def _scaling(header: Header, planes: int) -> tuple[np.ndarray, float, str | None]:
    """Each plane's scale, the offset and the unit. Writers state one scale under several keys."""
    key, unit = "image scaling factor [1]", None
    key = key if header.has(key) else "image scaling factor"
    scales = np.array(header.numbers(key, 1))
    if len(scales) not in (1, planes):
        raise InputError("'image scaling factor' must have one value, or one for each plane.")
    others = ["data rescale slope", "NUD/rescale slope"]
    if (units := header.text("quantification units", "1")).strip("0123456789+-.,eE {}"):
        unit = unit_called(units)
    else:
        others.append("quantification units")
    for other in others:
        if (scale := header.number(other, 1)) == 1:
            continue
        if not scale or (scales != 1).any() and not np.allclose(scales, scale, 1e-4, 0):
            raise InputError(f"'{other}' is 0, or disagrees with '{key}'. Keep the right one.")
        if (scales == 1).all():
            scales, key = np.array([scale]), other
    offset = header.number("data rescale offset", 0) or header.number("NUD/rescale intercept", 0)
    return scales, offset, unit
