"""The dose, the times and the body in a DICOM PET series, and from them its Bq/mL or SUV."""

import functools
import math
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any

from torchpet.errors import InputError
from torchpet.physics.isotopes import mean_activity_time
from torchpet.physics.suv import body_size, concentration_of_one, require_plausible
from torchpet.scan.exam import Exam

_GE_SCAN_START = (0x0009, 0x100D)
_PHILIPS_SUV, _PHILIPS_CONCENTRATION = (0x7053, 0x1000), (0x7053, 0x1009)
# Scanners write these in either of two units, whose plausible values do not overlap.
_LEAST_BQ, _LEAST_GRAMS, _LEAST_CM = 1e4, 1000, 3
_LATEST_INJECTION = timedelta(hours=1)  # after the start; a later time of day is yesterday's
_LONGEST_WITHOUT_DATE = 4 * 3600  # a tracer with a longer half-life may be scanned days later


class PetSeries:
    """Time 0 is the start of its scan. Each fact is read, and may be refused, only when needed."""

    def __init__(self, headers: Iterable[Any]) -> None:
        self._headers = list(headers)
        self._first = self._headers[0]
        if self._first.get("Modality") != "PT":
            raise InputError("it is not a PET series, so it has no dose. Name the scanner's PET.")
        self._tracer = (self._first.get("RadiopharmaceuticalInformationSequence") or [{}])[0]

    def facts(self) -> dict[str, Callable[[], Any]]:
        """What reads each field of an ``Exam``."""
        first = self._first
        return {
            "half_life": self._half_life,
            "dose": self._dose,
            "injection_time": self._injection_time,
            "weight": lambda: _in_unit(first.get("PatientWeight"), _LEAST_GRAMS, 1, 1e-3),
            "height": lambda: _in_unit(first.get("PatientSize"), _LEAST_CM, 100, 1),
            "sex": lambda: sex if (sex := first.get("PatientSex")) in ("M", "F", "O") else None,
            "time_zero": lambda: self._start and self._start.isoformat(),
        }

    @functools.cached_property
    def exam(self) -> Exam:
        exam = Exam(**{name: read() for name, read in self.facts().items()})
        require_plausible(exam)
        return exam

    def factor(self, header: Any, quantity: str) -> float:
        """What turns the rescaled values of one of its slices into this quantity."""
        own, factor = self._as_stated(header)
        if own == quantity:
            return factor
        exam = self.exam
        return factor * concentration_of_one(own, exam) / concentration_of_one(quantity, exam)

    def _as_stated(self, header: Any) -> tuple[str, float]:
        """The quantity that is nearest to the slice's ``Units``, and the factor to it."""
        units = header.get("Units")
        if units == "BQML":
            return "concentration", self._to_time_0(header)
        if units in ("GML", "CM2ML"):
            kind = "BSA" if units == "CM2ML" else str(header.get("SUVType") or "BW")
            if kind == "BW":
                return "suv", 1.0
            return "suv", body_size("BW", self.exam) / body_size(kind, self.exam)
        if units == "CNTS" and (factor := float(_private(header, _PHILIPS_CONCENTRATION) or 0)):
            return "concentration", factor * self._to_time_0(header)
        if units == "CNTS" and (factor := float(_private(header, _PHILIPS_SUV) or 0)):
            return "suv", factor
        raise InputError(
            f"its Units are {str(units)[:16]}, with no factor to Bq/mL or SUV. Export it in BQML."
        )

    def _to_time_0(self, header: Any) -> float:
        """The decay from the moment that a slice's concentration refers to, back to time 0."""
        correction = header.get("DecayCorrection")
        if correction == "START":
            return 1.0
        rate, moment = self.exam.decay_rate, None
        acquired, duration = _acquired(header), _seconds(header, "ActualFrameDuration")
        if correction == "ADMIN":
            moment = self.exam.injection_time
        elif correction == "NONE" and acquired and self._start and duration:
            moment = (acquired - self._start).total_seconds() + mean_activity_time(rate, duration)
        if moment is None or not rate:
            raise InputError(
                f"its DecayCorrection is {str(correction)[:16]}, and it lacks the times or the "
                "half-life that would refer it to the scan's start. Export it decay-corrected."
            )
        return math.exp(rate * moment)

    def _half_life(self) -> float | None:
        return _positive(self._tracer.get("RadionuclideHalfLife"))

    def _dose(self) -> float | None:
        return _in_unit(self._tracer.get("RadionuclideTotalDose"), _LEAST_BQ, 1, 1e-6)

    @functools.cached_property
    def _start(self) -> datetime | None:
        """The series' own time may be that of a later reconstruction, so it is checked."""
        first = self._first
        if str(first.get("Manufacturer")).upper().startswith("GE"):
            if stated := _date_time(_private(first, _GE_SCAN_START)):
                return stated
        series = _moment(first.get("SeriesDate"), first.get("SeriesTime"))
        acquired = [(time, header) for header in self._headers if (time := _acquired(header))]
        if not acquired:
            return series
        earliest, header = min(acquired, key=lambda pair: pair[0])
        if series and series <= earliest:
            return series
        reference = _seconds(header, "FrameReferenceTime")
        duration, half_life = _seconds(header, "ActualFrameDuration"), self._half_life()
        if not (reference and duration and half_life):
            return earliest
        into_frame = mean_activity_time(math.log(2) / half_life, duration)
        return earliest + timedelta(seconds=into_frame - reference)

    def _injection_time(self) -> float | None:
        injected = _date_time(self._tracer.get("RadiopharmaceuticalStartDateTime"))
        time_of_day = self._tracer.get("RadiopharmaceuticalStartTime")
        if (start := self._start) is None or not (injected or time_of_day):
            raise InputError(
                "it does not give the times of both the injection and the scan. "
                "Set data.injection_time."
            )
        if injected is None:
            if (self._half_life() or 0) > _LONGEST_WITHOUT_DATE:
                raise InputError(
                    "it gives the injection's time but not its date, and its isotope lasts for "
                    "days. Set data.injection_time."
                )
            injected = _moment(f"{start:%Y%m%d}", time_of_day)
            assert injected is not None
            injected -= timedelta(days=injected - start > _LATEST_INJECTION)
        return (injected - start).total_seconds()


def _positive(value: Any) -> float | None:
    """Scanners write 0 for what is unknown."""
    return float(value) if value and float(value) > 0 else None


def _in_unit(value: Any, limit: float, below: float, above: float) -> float | None:
    """The value times one of two factors, by its side of the ``limit``."""
    return None if (x := _positive(value)) is None else x * (above if x > limit else below)


def _seconds(header: Any, name: str) -> float:
    return (_positive(header.get(name)) or 0) / 1000


def _private(header: Any, tag: tuple[int, int]) -> Any:
    """Its type is unknown if the file does not state it, and it is then the bytes of a text."""
    value = header[tag].value if tag in header else None
    return value.decode("ascii").strip(" \0") if isinstance(value, bytes) else value


def _acquired(header: Any) -> datetime | None:
    date = header.get("AcquisitionDate") or header.get("SeriesDate")
    return _moment(date, header.get("AcquisitionTime"))


def _moment(date: Any, time: Any) -> datetime | None:
    return _date_time(f"{date}{time}".replace(":", "")) if date and time else None


def _date_time(text: Any) -> datetime | None:
    """In local time, as a series' other times are. A date alone does not serve."""
    from pydicom.valuerep import DT

    if len(text := str(text or "").strip()) < len("YYYYMMDDHHMM"):
        return None
    stated = DT(text)
    return datetime.combine(stated.date(), stated.time())
