"""An image file's format, told by its content. The suffix only names what is beyond recognition."""

import contextlib
import gzip
import re
import zlib
from io import BufferedIOBase
from pathlib import Path

from torchpet.errors import InputError
from torchpet.io.arrays import ARRAY_SUFFIXES
from torchpet.io.files import parsing

_SIGNATURES = {
    "dicom": rb".{128}DICM",
    "png": rb"\x89PNG",
    "arrays": rb"\x93NUMPY|MATLAB",
    "nifti": rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n[i+]1\0|.{4}n[i+]2\0",
    "mgh": rb"\0\0\0\x01(\0\0..){4}\0\0\0[\0\1\3\4\x0a]",
}
_OTHERS = {
    "an NRRD file": rb"NRRD000",
    "a MetaImage file": rb"(ObjectType|NDims) *=",
    "an ECAT file": rb"MATRIX7",
    "a MINC file": rb"CDF[\1\2]",
    "a TIFF picture": rb"II\*\0|MM\0\*",
    "a JPEG picture": rb"\xff\xd8\xff[\xdb\xe0-\xef]",
}
_SUFFIXES = {
    "arrays": ARRAY_SUFFIXES,
    "nifti": (".nii", ".nii.gz", ".hdr", ".hdr.gz", ".img"),
    "mgh": (".mgz", ".mgh"),
    "interfile": (".hv",),
    "png": (".png",),
    "dicom": (".dcm", ".ima"),
}
_HEADERS = {".img": (".hdr", ".hv"), ".v": (".hv", ".hdr"), ".i33": (".h33",)}


def unzipped(path: Path) -> BufferedIOBase:
    """Open a file, through gzip if it is compressed."""
    with path.open("rb") as file:
        zipped = file.read(3) == b"\x1f\x8b\x08"
    return gzip.open(path) if zipped else path.open("rb")


def identify(path: Path) -> tuple[str, Path]:
    """The format's name, and the file to open: the header, if ``path`` is its data."""
    if path.is_dir():
        return "dicom", path
    start = b""
    with parsing(path, "an image"), contextlib.suppress(EOFError, zlib.error, gzip.BadGzipFile):
        with unzipped(path) as file:
            start = file.read(4096)
    found = [kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.S)]
    if found and found != ["mgh"]:
        return found[0], path
    if re.search(rb"interfile\s*:=", start.replace(b"\0", b""), re.I):
        return "interfile", path
    for suffix in _HEADERS.get(path.suffix.lower(), ()):
        for header in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
            if header.is_file():
                return identify(header)
    if found:  # its signature is weak enough for raw data to have
        return "mgh", path
    for words, mark in _OTHERS.items():
        if re.match(mark, start):
            raise InputError(f"it is {words}, which is not supported. Convert it to NIfTI.")
    if path.suffix.lower() in _HEADERS:
        raise InputError("it is raw data, with no header of its name beside it. Name the header.")
    for kind, suffixes in _SUFFIXES.items():
        if path.name.lower().endswith(suffixes):
            return kind, path
    if is_bare_dicom(start):
        return "dicom", path
    raise InputError(
        "this kind of file is not supported for an image. "
        "Use NIfTI, DICOM, an Interfile header, .mgz, PNG, .npy, .mat or .csv."
    )


def is_bare_dicom(start: bytes) -> bool:
    """Whether a file begins with one of DICOM's first tags, as those with no preamble do."""
    return bool(re.match(rb"[\2\x08]\0[\0\1\5\x08\x12\x16]\0([A-Z]{2}|.\0\0\0)", start, re.S))
