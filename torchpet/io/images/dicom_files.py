"""Finding DICOM files, and their attributes frame by frame."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.io.files import parsing
from torchpet.io.images.formats import is_bare_dicom

TO_NIFTI = np.diag([-1.0, -1, 1, 1])
"""DICOM's x and y grow toward the left and the back. This is its own inverse."""

STRUCTURES = {"SEG": "a DICOM segmentation", "RTSTRUCT": "an RT structure set"}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    with parsing(path, "a DICOM image"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # it quotes the values of tags
        yield


def headers_in(path: Path) -> dict[Path, Any]:
    """A file's header, or those of a folder's DICOM files. Pixels are read when asked for."""
    if not path.is_dir():
        return {path: _header(path)}
    files = [f for f in sorted(path.iterdir()) if f.is_file() and not f.name.startswith(".")]
    return {f: _header(f) for f in files if f.name[:8].upper() != "DICOMDIR" and _is_dicom(f)}


def one_series(headers: dict[Path, Any]) -> dict[Path, Any]:
    """The images among them, without scouts or pictures of the screen if there are others."""
    images = {file: header for file, header in headers.items() if _is_image(header)}
    if not images:
        raise InputError(_no_image(list(headers.values())))
    for extra in ("LOCALIZER", "SCREEN SAVE"):
        images = {f: h for f, h in images.items() if extra not in image_type(h)} or images
    if len(series := {h.get("SeriesInstanceUID") for h in images.values()}) > 1:
        raise InputError(f"it holds {len(series)} series. Put one in a folder by itself.")
    if len({h.get("FrameOfReferenceUID") for h in images.values()} - {None, ""}) > 1:
        raise InputError("its slices differ in FrameOfReferenceUID. Keep those of one volume.")
    return images


def image_type(header: Any) -> str:
    return str(header.get("ImageType") or "")


def frames_of(header: Any) -> Iterator[np.ndarray]:
    """The stored values of each frame."""
    from pydicom.pixels import get_decoder

    check_size("the image", (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns))
    syntax = header.file_meta.TransferSyntaxUID
    try:
        if not get_decoder(syntax).is_available:
            raise NotImplementedError
    except NotImplementedError:
        raise InputError(f"it is compressed as {syntax.name}. Export it uncompressed.") from None
    return iter(header.pixel_array.reshape(-1, header.Rows, header.Columns))


def items(header: Any, frame: int, group: str) -> list[Any]:
    """The items of a frame's functional group, or else of the shared one, or else the file's."""
    places = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
        header,
    ]
    return next((list(found) for p in places if (found := p.get(f"{group}Sequence"))), [])


def tag(header: Any, frame: int, group: str, name: str, default: float | None = None) -> Any:
    """A frame's numeric tag, which an enhanced multi-frame file keeps in a functional group."""
    for value in [place.get(name) for place in [*items(header, frame, group), header]] + [default]:
        if value is not None and value != "":
            return np.array(value, dtype=np.float64)
    raise InputError(f"it has no {name}, so it cannot be placed. Export it with its geometry.")


def plane_of(header: Any, frame: int) -> tuple[np.ndarray, np.ndarray]:
    """A frame's first pixel, and the steps to the next column and to the next row."""
    if header.get("AnatomicalOrientationType") == "QUADRUPED":
        raise InputError("AnatomicalOrientationType QUADRUPED is not supported. Give NIfTI.")
    spacing = tag(header, frame, "PixelMeasures", "PixelSpacing")
    directions = tag(header, frame, "PlaneOrientation", "ImageOrientationPatient").reshape(2, 3)
    if not np.allclose(directions @ directions.T, np.eye(2), atol=0.02) or not spacing.min() > 0:
        raise InputError(
            "its ImageOrientationPatient or PixelSpacing describes no plane. "
            "Export it with its geometry."
        )
    position = tag(header, frame, "PlanePosition", "ImagePositionPatient")
    return position, directions * spacing[::-1, None]


def _is_dicom(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        start = file.read(132)
    return start[128:] == b"DICM" or is_bare_dicom(start) or path.suffix.lower() in (".dcm", ".ima")


def _header(file: Path) -> Any:
    import pydicom

    with reading(file):
        header = pydicom.dcmread(file, defer_size=4096, force=True)
        if "TransferSyntaxUID" not in header.file_meta:
            implicit = header.original_encoding[0]
            syntaxes = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
            header.file_meta.TransferSyntaxUID = syntaxes[bool(implicit)]
        if "Rows" not in header and "Image" in header.SOPClassUID.name:
            raise ValueError("an image that is cut short")
        return header


def structure_kind(header: Any) -> str | None:
    """SEG or RTSTRUCT, for a file that outlines structures."""
    if "SegmentSequence" in header:
        return "SEG"
    if "ROIContourSequence" in header:
        return "RTSTRUCT"
    return header.Modality if header.get("Modality") in STRUCTURES else None


def _is_image(header: Any) -> bool:
    return "Rows" in header and not structure_kind(header) and header.get("Modality") != "RTDOSE"


def _no_image(headers: list[Any]) -> str:
    if len(headers) != 1:
        return "it holds no DICOM images. Name an image, or one series' folder."
    if kind := structure_kind(headers[0]):
        return f"it is {STRUCTURES[kind]}, not an image. Give it as labels, or name an image."
    name = headers[0].SOPClassUID.name.removesuffix(" Storage")
    return f"it is DICOM of the kind {name}, not an image. Name an image, or one series' folder."
