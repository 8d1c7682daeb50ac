"""DICOM images: one file, or a folder with one series. Nothing of the patient is read."""

from pathlib import Path
from typing import Any

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.grid.grid import Grid
from torchpet.grid.image import Image
from torchpet.io.images import dicom_files as files
from torchpet.io.images.contours import read_contours
from torchpet.io.images.dicom_exam import PetSeries
from torchpet.io.images.dicom_values import real_values
from torchpet.io.images.segments import read_segments
from torchpet.io.images.slices import Slice, stacked
from torchpet.scan.exam import UNITS


def read_dicom(path: Path, quantity: str | None = None) -> Image:
    """Read real values as ``(plane, row, column)``, with the slices in order of position.

    With a ``quantity``, a PET series is converted to it by its own dose and times.
    """
    with files.reading(path):
        return _series(path, files.headers_in(path), labels=False, quantity=quantity)


def read_dicom_labels(path: Path, name: str | None, grid: Grid) -> Image:
    """A segmentation or a structure set, alone or in a folder; or else a series of labels.

    ``name`` picks one structure. Contours are filled finely enough for the ``grid``.
    """
    with files.reading(path):
        headers = files.headers_in(path)
        found = [file for file, header in headers.items() if files.structure_kind(header)]
        if not found:
            return _series(path, headers, labels=True)
        if len(found) > 1:
            raise InputError(
                f"it holds {len(found)} sets of structures. Name one, such as {found[0].name}."
            )
        if files.structure_kind(header := headers[found[0]]) == "SEG":
            return read_segments(found[0], header, name)
        return read_contours(found[0], header, name, grid)


def _series(
    path: Path, headers: dict[Path, Any], *, labels: bool, quantity: str | None = None
) -> Image:
    headers = files.one_series(headers)
    pet = None if quantity is None else PetSeries(headers.values())
    first = next(iter(headers.values()))
    frames = sum(int(h.get("NumberOfFrames") or 1) for h in headers.values())
    check_size("the series", (frames, first.Rows, first.Columns))
    slices, units, steps, voltages = [], set(), [0.0], set()
    for file, header in headers.items():
        with files.reading(file):
            _check(header)
            for frame, stored in enumerate(files.frames_of(header)):
                values, unit, step = real_values(header, frame, stored)
                if pet and quantity:
                    factor = pet.factor(header, quantity)
                    values, unit, step = factor * values, UNITS[quantity], factor * step
                thickness = float(files.tag(header, frame, "PixelMeasures", "SliceThickness", 0))
                slices.append(Slice(values, *files.plane_of(header, frame), thickness))
                units.add(unit)
                steps.append(step)
                if unit == "HU":
                    voltages.add(float(files.tag(header, frame, "CTXRayDetails", "KVP", 0).max()))
    if len(units := units - {None}) > 1:
        raise InputError("its slices differ in Units. Keep those of one volume.")
    values, affine = stacked(path, slices, nearest=labels)
    kvp = (voltages.pop() or None) if len(voltages) == 1 else None
    return Image(values, files.TO_NIFTI @ affine, next(iter(units), None), step=max(steps), kvp=kvp)


def _check(header: Any) -> None:
    colours = header.get("PhotometricInterpretation")
    if header.get("SamplesPerPixel", 1) != 1 or colours == "PALETTE COLOR":
        raise InputError("it is a colour picture. Export the image with its own values.")
    if "MOSAIC" in files.image_type(header):
        raise InputError("its ImageType is MOSAIC, many slices in one. Convert it to NIfTI.")
    if "REPROJECTION" in str(header.get("SeriesType")):
        raise InputError("its SeriesType is REPROJECTION. Give the series of slices.")
    if int(header.get("NumberOfFrames") or 1) > 1:
        if not files.items(header, 1, "PlanePosition"):
            raise InputError(
                "its frames have no PlanePositionSequence, so they cannot be placed. "
                "Export it as single slices, or as NIfTI."
            )
