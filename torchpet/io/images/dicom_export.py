"""Maps as DICOM PET series, a file a slice."""

import copy
import itertools
import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from torchpet import __version__
from torchpet.errors import InputError
from torchpet.grid.grid import Grid
from torchpet.grid.resample import reoriented
from torchpet.io.files import existing
from torchpet.io.images import dicom_files as files
from torchpet.physics.isotopes import mean_activity_time
from torchpet.physics.suv import CONCENTRATIONS, SUV_TYPES, plain_unit
from torchpet.scan.exam import Exam

RESEARCH = "For research only. Not for diagnosis."

_UNITS = {
    **{unit: ("BQML", scale) for unit, scale in CONCENTRATIONS.items()},
    **dict.fromkeys(("g/ml", *SUV_TYPES), ("GML", 1)),
    "counts": ("CNTS", 1),
    "counts/s": ("CPS", 1),
}
_UIDS = ("StudyInstanceUID", "FrameOfReferenceUID")
# These must be present, and may be empty.
_OF_THE_STUDY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("StudyID", "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator"),
)
_OF_THE_SCAN = (
    *("AcquisitionDate", "AcquisitionTime", "ActualFrameDuration", "CollimatorType"),
    *("CorrectedImage", "RadiopharmaceuticalInformationSequence", "Laterality"),
    *("PatientOrientationCodeSequence", "PatientGantryRelationshipCodeSequence"),
)
_IF_STATED = ("IssuerOfPatientID", "PatientAge", "PatientSize", "PatientWeight", "StudyDescription")
_MOST = 2**15 - 1  # some viewers take every PET image as signed


class Reference:
    """A series whose patient, study and frame of reference the maps take. No pixel is read."""

    def __init__(self, path: str | Path) -> None:
        file = existing(path)
        if file.name.lower().endswith((".nii", ".nii.gz")):
            raise InputError(
                f"{path} is NIfTI, which has no patient or frame of reference to copy. "
                "Name the DICOM series that it was made from, or none."
            )
        with files.reading(file):
            headers = list(files.one_series(files.headers_in(file)).values())
            for name in _UIDS:
                if not headers[0].get(name):
                    raise InputError(f"it has no {name}. Name the scanner's own CT, MR or PET.")
            names = (*_UIDS, *_OF_THE_STUDY, *_IF_STATED)
            self.tags = {name: value for name in names if (value := headers[0].get(name))}
            self.tags = {k: str(v) if "Name" in k else v for k, v in self.tags.items()}
            corners = [
                position + np.array(corner) @ steps
                for header in headers
                for frame in range(int(header.get("NumberOfFrames") or 1))
                for position, steps in [files.plane_of(header, frame)]
                for corner in itertools.product((0, header.Columns), (0, header.Rows))
            ]
        self._low, self._high = np.min(corners, axis=0), np.max(corners, axis=0)
        self._whole = len(corners) > 4

    def distance(self, grid: Grid) -> float:
        """How far the grid's centre lies outside the series, in mm. One slice does not tell."""
        middle = (np.array((*grid.shape[::-1], 1)[:3]) - 1) / 2
        centre = (files.TO_NIFTI @ grid.affine @ [*middle, 1])[:3]
        return float(np.linalg.norm(centre - centre.clip(self._low, self._high))) * self._whole


def shared_tags(reference: Reference | None, comment: str, exam: Exam) -> Any:
    """What all series of one export have in common."""
    from pydicom import Dataset, uid

    shared: Any = Dataset()
    # Only differences of times matter to SUV, so the export's own time can stand for time 0.
    now = datetime.now().replace(microsecond=0)
    zero = now if exam.time_zero is None else datetime.fromisoformat(exam.time_zero)
    shared.SpecificCharacterSet = "ISO_IR 192"
    shared.update(dict.fromkeys((*_OF_THE_STUDY, *_OF_THE_SCAN)))
    shared.SeriesDate, shared.SeriesTime = _date_and_time(zero, 0)
    if reference is None:
        shared.update({name: uid.generate_uid(None) for name in _UIDS})
        shared.StudyDate, shared.StudyTime = shared.SeriesDate, shared.SeriesTime
        # Viewers file studies by this, so an empty one would join strangers.
        shared.PatientID = f"torchpet-{shared.StudyInstanceUID[-12:]}"
        shared.PatientName, shared.StudyID = "Research^torchpet", "torchpet"
    else:
        shared.update(reference.tags)
    shared.SOPClassUID, shared.Modality = uid.PositronEmissionTomographyImageStorage, "PT"
    shared.Manufacturer, shared.SoftwareVersions = "torchpet", __version__
    shared.ImageType, shared.SeriesType = ["DERIVED", "PRIMARY"], ["STATIC", "IMAGE"]
    shared.CountsSource, shared.DecayCorrection, shared.FrameReferenceTime = "EMISSION", "NONE", 0
    shared.ImageComments = f"{RESEARCH} {comment}".strip()
    shared.update(_of_the_frame(exam, zero) | _of_the_dose(exam, zero))
    return shared


def _of_the_frame(exam: Exam, zero: datetime) -> dict[str, Any]:
    """Its times and its corrections. The series' own time is time 0."""
    tags: dict[str, Any] = {"CorrectedImage": list(exam.corrections) or None}
    reference = 0.0
    if exam.frame_start is not None and exam.frame_duration is not None:
        reference = exam.frame_start + mean_activity_time(exam.decay_rate, exam.frame_duration)
        tags["ActualFrameDuration"] = min(round(1000 * exam.frame_duration), 2**31 - 1)
        tags["FrameReferenceTime"] = _decimal(1000 * reference)
    if exam.frame_start is not None or "DECY" in exam.corrections:
        began = _date_and_time(zero, exam.frame_start or 0)
        tags["AcquisitionDate"], tags["AcquisitionTime"] = began
    if "DECY" in exam.corrections:
        tags["DecayCorrection"] = "START"
        tags["DecayFactor"] = _decimal(math.exp(exam.decay_rate * reference))
    return tags


def _of_the_dose(exam: Exam, zero: datetime) -> dict[str, Any]:
    """What a viewer needs for SUV, in DICOM's units: Bq, kg and metres."""
    from pydicom import Dataset

    def stated(**numbers: float | None) -> dict[str, Any]:
        return {name: _decimal(value) for name, value in numbers.items() if value is not None}

    tags = stated(PatientWeight=exam.weight, PatientSize=exam.height and exam.height / 100)
    if exam.sex is not None:
        tags["PatientSex"] = exam.sex
    tracer = stated(
        RadionuclideTotalDose=exam.dose and 1e6 * exam.dose,
        RadionuclideHalfLife=exam.half_life,
        RadionuclidePositronFraction=exam.branching_ratio,
    )
    if exam.injection_time is not None:
        date, time = _date_and_time(zero, exam.injection_time)
        tracer["RadiopharmaceuticalStartTime"] = time
        tracer["RadiopharmaceuticalStartDateTime"] = date + time
    if tracer:
        item: Any = Dataset()
        item.update(tracer | {"RadionuclideCodeSequence": []})
        tags["RadiopharmaceuticalInformationSequence"] = [item]
    return tags


def _date_and_time(zero: datetime, seconds: float) -> tuple[str, str]:
    try:
        moment = zero + timedelta(seconds=seconds)
    except OverflowError:
        raise InputError(f"A time of {seconds:g} s has no date. Count it from the scan.") from None
    return f"{moment:%Y%m%d}", f"{moment:%H%M%S.%f}".removesuffix(".000000")


def _decimal(value: float) -> str:
    return f"{value:.10g}"


def pet_slices(
    values: np.ndarray, grid: Grid, unit: str, shared: Any, number: int, title: str
) -> Iterator[Any]:
    """One series, with one scale. Its slices are turned as viewers expect, and not resampled."""
    from pydicom import uid
    from pydicom.valuerep import format_number_as_ds

    def decimals(numbers: Any) -> list[str]:
        return [format_number_as_ds(float(x)) for x in np.round(np.ravel(numbers), 8) + 0.0]

    volume, affine = _turned(values.reshape(-1, *values.shape[-2:]), grid.affine)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    directions = (affine[:3, :2] / sizes[:2]).T
    code, scale = _UNITS.get(plain_unit(unit), ("PROPCNTS", 1))
    volume = scale * volume.astype(np.float64)
    slope = f"{np.abs(volume).max() / _MOST or 1:.8e}"

    series = copy.deepcopy(shared)
    series.SeriesInstanceUID, series.SeriesNumber = uid.generate_uid(None), number
    series.SeriesDescription = f"RESEARCH ONLY: torchpet {title}"[:64]
    series.DerivationDescription = f"Posterior {title}, from a run in {unit[:64]}. {RESEARCH}"
    series.Units, series.RescaleSlope, series.RescaleIntercept = code, slope, 0
    if kind := SUV_TYPES.get(plain_unit(unit)):
        series.SUVType = kind
    series.WindowCenter, series.WindowWidth = (f"{float(slope) * _MOST * x:.6g}" for x in (0.5, 1))
    if float(series.WindowWidth) < 1:  # which the usual window cannot be
        del series.WindowCenter, series.WindowWidth
    series.NumberOfSlices, series.PixelSpacing = len(volume), decimals(sizes[1::-1])
    series.ImageOrientationPatient = decimals(directions)
    series.SliceThickness = decimals(np.cross(*directions) @ affine[:3, 2])[0]
    for index, plane in enumerate(volume):
        file = copy.deepcopy(series)
        file.set_pixel_data(np.rint(plane / float(slope)).astype("<i2", "C"), "MONOCHROME2", 16)
        file.SOPInstanceUID = uid.generate_uid(None)
        file.InstanceNumber = file.ImageIndex = index + 1
        file.ImagePositionPatient = decimals(affine[:3] @ [0, 0, index, 1])
        yield file


def _turned(volume: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In DICOM's world, with rows at right angles to columns and slices along their normal."""
    for values, own in (reoriented(volume, affine), (volume, affine)):
        own = files.TO_NIFTI @ own
        axes = own[:3, :3] / np.linalg.norm(own[:3, :3], axis=0)
        if abs(axes[:, 0] @ axes[:, 1]) < 1e-4 and (len(volume) > 1 or len(values) == 1):
            if np.linalg.det(axes) < 0:
                own[:, 3] += (len(values) - 1) * own[:, 2]
                values, own[:, 2] = values[::-1], -own[:, 2]
            return values, own
    raise InputError("The grid's rows and columns are not at right angles, as DICOM needs.")
