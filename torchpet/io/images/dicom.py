"""DICOM images: one file, or a folder with one series. Only pixels, geometry and unit are read."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.grid.image import Image
from torchpet.io.files import parsing

_UNITS = {"BQML": "Bq/mL", "GML": "g/mL", "CNTS": "counts", "CPS": "counts/s", "1CM": "1/cm"}


@dataclass(frozen=True)
class _Slice:
    values: np.ndarray
    position: np.ndarray
    steps: np.ndarray  # from one column to the next, and from one row to the next
    thickness: float


def is_dicom(path: Path) -> bool:
    """Whether a file has DICOM's suffix or its signature."""
    with parsing(path, "a DICOM image"), path.open("rb") as file:
        return path.suffix.lower() in (".dcm", ".ima") or file.read(132)[128:] == b"DICM"


def read_dicom(path: Path) -> Image:
    """Read rescaled values as ``(plane, row, column)``, with the slices in order of position."""
    with parsing(path, "a DICOM image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydicom's complaints quote the values of tags
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        files = [f for f in files if f == path or not f.name.startswith(".") and f.is_file()]
        headers = {f: _header(f) for f in files if f.name.upper() != "DICOMDIR" and is_dicom(f)}
        if not headers:
            raise InputError("it holds no DICOM images. Name an image, or one series' folder.")
        if len(series := {h.get("SeriesInstanceUID") for h in headers.values()}) > 1:
            raise InputError(f"it holds {len(series)} series. Put one in a folder by itself.")
        first = next(iter(headers.values()))
        frames = sum(int(h.get("NumberOfFrames") or 1) for h in headers.values())
        check_size("the series", (frames, first.Rows, first.Columns))
        slices = [s for file, header in headers.items() for s in _slices(file, header)]
        return _stack(slices, _UNITS.get(str(first.get("Units"))))


def _header(file: Path) -> Any:
    import pydicom

    with parsing(file, "a DICOM image"):
        header = pydicom.dcmread(file, defer_size=4096, force=True)
        if "TransferSyntaxUID" not in header.file_meta:
            header.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        check_size("the image", (header.Rows, header.Columns))
        if header.get("SamplesPerPixel", 1) != 1:
            raise InputError("it is a colour picture. Export the image with its own values.")
        return header


def _slices(file: Path, header: Any) -> list[_Slice]:
    from pydicom.pixels import get_decoder

    with parsing(file, "a DICOM image"):
        syntax = header.file_meta.TransferSyntaxUID
        if not get_decoder(syntax).is_available:
            raise InputError(f"it is compressed as {syntax.name}. Export it uncompressed.")
        slices = []
        for i, stored in enumerate(header.pixel_array.reshape(-1, header.Rows, header.Columns)):
            slope = _tag(header, i, "PixelValueTransformation", "RescaleSlope", 1)
            intercept = _tag(header, i, "PixelValueTransformation", "RescaleIntercept", 0)
            spacing = _tag(header, i, "PixelMeasures", "PixelSpacing")
            directions = _tag(header, i, "PlaneOrientation", "ImageOrientationPatient")
            slices.append(
                _Slice(
                    slope * stored + intercept,
                    _tag(header, i, "PlanePosition", "ImagePositionPatient"),
                    directions.reshape(2, 3) * spacing[::-1, None],
                    float(_tag(header, i, "PixelMeasures", "SliceThickness", spacing[0])),
                )
            )
        return slices


def _tag(header: Any, frame: int, group: str, name: str, default: float | None = None) -> Any:
    """A frame's numeric tag, which an enhanced multi-frame file keeps in a functional group."""
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]
    places = [item for groups_of in groups for item in groups_of.get(f"{group}Sequence", [])]
    for value in [place.get(name) for place in [*places, header]] + [default]:
        if value is not None and value != "":
            return np.array(value, dtype=np.float64)
    raise InputError(f"it has no {name}, so it cannot be placed. Export it with its geometry.")


def _stack(slices: list[_Slice], unit: str | None) -> Image:
    first = slices[0]
    for other in slices:
        same_steps = np.allclose(other.steps, first.steps, atol=1e-3)
        if other.values.shape != first.values.shape or not same_steps:
            raise InputError("its slices differ in size or orientation. Keep those of one volume.")
    normal = np.cross(*first.steps)
    normal /= np.linalg.norm(normal)
    slices = sorted(slices, key=lambda s: float(s.position @ normal))
    step = normal * (first.thickness or 1.0)
    if len(slices) > 1:
        gaps = np.diff([s.position for s in slices], axis=0)
        step = gaps.mean(axis=0)
        if (gaps @ normal).min() < 1e-3:
            raise InputError("several slices lie at one position. Keep one time frame or gate.")
        if np.abs(gaps - step).max() > 0.05 * np.linalg.norm(step):
            raise InputError("its slices are unevenly spaced. Check that none is missing.")
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.steps, step, slices[0].position])
    affine[:2] *= -1  # DICOM's x and y grow toward the left and the back
    return Image(np.stack([s.values for s in slices]), affine, unit)
