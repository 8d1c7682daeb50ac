"""An examination beyond its counts: the tracer, the dose, the body and the times."""

import json
import math
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from torchpet.errors import InputError, number

#: The name of each quantity's unit. SUV and SUL are in g/mL.
UNITS = {"concentration": "Bq/mL", "suv": "SUV", "sul": "SUL"}
_POSITIVE = ("half_life", "branching_ratio", "dose", "weight", "height", "frame_duration")


@dataclass(frozen=True)
class Exam:
    """Whatever is unknown is None. Times are in seconds on the list's clock.

    No posterior depends on it, since the scan's factors already hold the image's unit.
    """

    #: The key of ``UNITS`` that was asked for.
    quantity: str | None = None
    half_life: float | None = None
    #: The fraction of the decays that emit a positron.
    branching_ratio: float | None = None
    #: In MBq, at the ``injection_time``.
    dose: float | None = None
    injection_time: float | None = None
    #: In kg and cm; the sex is M, F or O.
    weight: float | None = None
    height: float | None = None
    sex: str | None = None
    #: The date and time of day at time 0, in ISO 8601.
    time_zero: str | None = None
    frame_start: float | None = None
    frame_duration: float | None = None
    #: What the scan's model accounts for, by the terms of DICOM's Corrected Image.
    corrections: tuple[str, ...] = ()

    @property
    def decay_rate(self) -> float:
        """λ, per second; 0 if the half-life is unknown."""
        return math.log(2) / self.half_life if self.half_life else 0.0

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def text(self) -> str:
        return json.dumps(self.known())

    @classmethod
    def from_text(cls, text: str) -> "Exam":
        try:
            values = json.loads(text)
            exam = cls(**values | {"corrections": tuple(map(str, values["corrections"]))})
            for name in values.keys() & {*_POSITIVE, "injection_time", "frame_start"}:
                number(name, values[name], above=0 if name in _POSITIVE else None)
            if exam.time_zero is not None:
                datetime.fromisoformat(exam.time_zero)
        except (ValueError, TypeError, KeyError):
            raise InputError("exam_record is not as torchpet wrote it. Leave it out.") from None
        return exam
