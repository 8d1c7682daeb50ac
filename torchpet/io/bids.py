"""The dose, the times and the body in a BIDS sidecar of PET, and in its data set's tables."""

import csv
import json
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torchpet.errors import InputError, number
from torchpet.io.files import parsing, read_text
from torchpet.physics.isotopes import isotope_called
from torchpet.physics.suv import plain_unit, sex_called

_MOST_BYTES = 2**24
_MBQ = {"bq": 1e-6, "kbq": 1e-3, "mbq": 1, "gbq": 1e3, "uci": 0.037, "mci": 37}
_KG = {"kg": 1, "kilogram": 1, "kilograms": 1, "g": 1e-3, "lb": 0.45359237, "lbs": 0.45359237}
_CM = {"cm": 1, "centimeters": 1, "m": 100, "meters": 100, "in": 2.54, "inches": 2.54}
_ABSENT = (None, "", "n/a")
_DOSES_DIFFER = 2  # a factor that neither the syringe's residue nor a short decay explains
_MOST_LEVELS = 4  # folders up to the data set's root: pet, the session's, the subject's and its own


class Sidecar:
    """Time 0 is its ``ScanStart``. Each fact is read, and may be refused, only when needed."""

    def __init__(self, path: Path) -> None:
        self._path, self._keys = path.absolute(), _record(path)

    def facts(self) -> dict[str, Callable[[], Any]]:
        """What reads each field of an ``Exam``."""
        return {
            "half_life": self._half_life,
            "dose": self._dose,
            "injection_time": self._injection_time,
            "weight": self._weight,
            "height": lambda: self._measured("height", "cm", _CM),
            "sex": self._sex,
        }

    def _number(self, key: str) -> float | None:
        return None if (value := self._keys.get(key)) in _ABSENT else number(key, value)

    def _half_life(self) -> float | None:
        if stated := self._number("RadionuclideHalfLife"):
            return number("RadionuclideHalfLife", stated, above=0)
        name = self._keys.get("TracerRadionuclide")
        return None if name in _ABSENT else isotope_called(name).half_life

    def _dose(self) -> float | None:
        if (stated := self._number("InjectedRadioactivity")) is None:
            return None
        unit = self._keys.get("InjectedRadioactivityUnits")
        dose = stated * _scale("dose", unit, _MBQ)
        other = (self._number("RadionuclideTotalDose") or 0) / 1e6  # DICOM's, in Bq
        if other > _MBQ["kbq"] and not 1 / _DOSES_DIFFER < dose / other < _DOSES_DIFFER:
            raise InputError(
                f"its dose (InjectedRadioactivity) is {stated:g} {unit}, but its "
                f"RadionuclideTotalDose is {other:g} MBq, so a unit is wrong. Set data.dose in MBq."
            )
        return dose

    def _injection_time(self) -> float:
        injection, scan = self._number("InjectionStart"), self._number("ScanStart")
        if injection is None or scan is None:
            raise InputError(
                "it does not give both InjectionStart and ScanStart. Name the raw scan's sidecar, "
                "or set data.injection_time."
            )
        return injection - scan

    def _weight(self) -> float | None:
        if (stated := self._number("BodyWeight")) is not None:
            return stated * _scale("weight", self._keys.get("BodyWeightUnits", "kg"), _KG)
        return self._measured("weight", "kg", _KG)

    def _sex(self) -> str | None:
        return sex_called("its sex", cell[0]) if (cell := self._cell("sex")) else None

    def _measured(self, column: str, usual: str, units: Mapping[str, float]) -> float | None:
        if (cell := self._cell(column)) is None:
            return None
        text, table = cell
        described = _record(path) if (path := table.with_suffix(".json")).is_file() else {}
        with parsing(table, f"a table with a number as the {column}"):
            value, unit = float(text), described.get(column, {}).get("Units", usual)
        return value * _scale(column, unit, units) if math.isfinite(value) else None

    def _cell(self, column: str) -> tuple[str, Path] | None:
        """The session's value or else the participant's, and the table that has it."""
        subject, session = (re.search(rf"{key}-[^_.]+", self._path.name) for key in ("sub", "ses"))
        if subject is None:
            return None
        tables = [(f"{subject[0]}_sessions.tsv", "session_id", session[0])] if session else []
        for name, key, own in (*tables, ("participants.tsv", "participant_id", subject[0])):
            paths = (folder / name for folder in self._path.parents[:_MOST_LEVELS])
            if (table := next(filter(Path.is_file, paths), None)) is None:
                continue
            with parsing(table, "a table"):
                lines = read_text(table, _MOST_BYTES).splitlines()
                for row in csv.DictReader(lines, delimiter="\t"):
                    if row.get(key) == own and row.get(column) not in _ABSENT:
                        return row[column], table
        return None


def _record(path: Path) -> dict[str, Any]:
    with parsing(path, "a BIDS sidecar"):
        return {**json.loads(read_text(path, _MOST_BYTES))}


def _scale(name: str, unit: object, units: Mapping[str, float]) -> float:
    if (scale := units.get(plain_unit(str(unit)))) is None:
        raise InputError(
            f"the unit of its {name}, {str(unit)[:20]!r}, is unknown. Set data.{name}."
        )
    return scale
