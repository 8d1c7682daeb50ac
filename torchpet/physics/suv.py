"""Standardised uptake values: the concentration over the dose per gram of the body."""

import math

from torchpet.errors import InputError
from torchpet.scan.exam import UNITS, Exam

#: DICOM's SUV Type for each quantity.
SUV_TYPES = {"suv": "BW", "sul": "LBMJANMA"}
#: Bq/mL in each unit of concentration, by its ``plain_unit``.
CONCENTRATIONS = {
    f"{prefix}/{volume}": scale
    for prefix, scale in (("bq", 1), ("kbq", 1e3), ("mbq", 1e6), ("uci", 3.7e4), ("nci", 37))
    for volume in ("ml", "cc", "cm3", "cm^3")
}
# From a newborn mouse to the largest patient. A slip of the unit lies outside them.
_LIMITS = {"dose": (0.01, 20_000, "MBq"), "weight": (0.001, 500, "kg"), "height": (3, 275, "cm")}
_DOSE_PER_KG = (0.02, 5000)  # MBq: half that of the faintest human scans; ten times a mouse's
_BODY_MASS_INDEX, _LEAST_FOR_INDEX = (7, 110), 10  # kg/m², for a body of over so many kg
_MOST_HALF_LIVES = 10  # between the injection and time 0, which leave a thousandth


def plain_unit(unit: str) -> str:
    return unit.lower().replace(" ", "").replace("µ", "u").replace("μ", "u")


def require_plausible(exam: Exam) -> None:
    """Refuse a dose, a body or a time that cannot be right."""
    for name, (least, most, unit) in _LIMITS.items():
        if (value := getattr(exam, name)) is not None and not least <= value <= most:
            raise InputError(
                f"a {name} of {value:g} {unit} cannot be right, and may be in another unit. "
                f"Set data.{name} in {unit}."
            )
    dose, weight, height = exam.dose, exam.weight, exam.height
    if dose and weight and not _DOSE_PER_KG[0] <= dose / weight <= _DOSE_PER_KG[1]:
        raise InputError(
            f"a dose of {dose:g} MBq for a weight of {weight:g} kg cannot be right: one of them "
            "is in another unit. Set data.dose in MBq, or data.weight in kg."
        )
    if weight and height and weight > _LEAST_FOR_INDEX:
        if not _BODY_MASS_INDEX[0] <= _body_mass_index(weight, height) <= _BODY_MASS_INDEX[1]:
            raise InputError(
                f"a height of {height:g} cm with a weight of {weight:g} kg cannot be right. "
                "Set data.height in cm, or data.weight in kg."
            )
    time, half_life = exam.injection_time, exam.half_life
    if time and half_life and abs(time) > _MOST_HALF_LIVES * half_life:
        raise InputError(
            f"an injection at {time:g} s, {abs(time) / half_life:.0f} half-lives from time 0, "
            "cannot be right. Set data.injection_time in seconds: -3600 is an hour before the scan."
        )


def concentration_of_one(quantity: str, exam: Exam) -> float:
    """The Bq/mL at time 0 at which this quantity is 1."""
    if quantity == "concentration":
        return 1.0
    names = ("dose", "injection_time", "weight", *("height", "sex") * (quantity == "sul"))
    _require(exam, names[:1] + names[2:], UNITS[quantity])
    _require(exam, names, UNITS[quantity])
    assert exam.dose is not None and exam.injection_time is not None
    if exam.injection_time and not exam.half_life:
        raise InputError(f"{UNITS[quantity]} needs the dose's half-life. Set data.isotope.")
    at_time_0 = 1e6 * exam.dose * math.exp(exam.decay_rate * exam.injection_time)
    return at_time_0 / body_size(SUV_TYPES[quantity], exam)


def body_size(kind: str, exam: Exam) -> float:
    """What the dose is spread over, by DICOM's SUV Type: grams, or cm² for BSA.

    For the sex O it is the mean of a man's and a woman's.
    """
    names = {"BW": ("weight",), "BSA": ("weight", "height")}.get(kind, ("weight", "height", "sex"))
    _require(exam, names, f"SUV of the type {kind}")
    w, h = exam.weight or math.nan, exam.height or math.nan
    index, james_for_women = _body_mass_index(w, h), 1.07 * w - 148 * (w / h) ** 2
    by_sex = {
        "BW": (w, w),
        "LBM": (1.10 * w - 120 * (w / h) ** 2, james_for_women),
        "LBMJAMES128": (1.10 * w - 128 * (w / h) ** 2, james_for_women),
        "LBMJANMA": (9270 * w / (6680 + 216 * index), 9270 * w / (8780 + 244 * index)),
        "IBW": (48.0 + 1.06 * (h - 152), 45.5 + 0.91 * (h - 152)),
        "BSA": (0.07184 * w**0.425 * h**0.725,) * 2,
    }
    if kind not in by_sex:
        raise InputError(f"its SUVType {kind[:20]!r} is not one of {', '.join(by_sex)}.")
    man, woman = by_sex[kind]
    if not (size := {"M": man, "F": woman}.get(exam.sex or "O", (man + woman) / 2)) > 0:
        raise InputError(f"the formula {kind} does not hold for {w:g} kg and {h:g} cm.")
    return 1000 * size


def sex_called(key: str, value: object) -> str:
    """M, F or O, from that letter or its word."""
    if (word := str(value).strip().upper()) not in ("M", "F", "O", "MALE", "FEMALE", "OTHER"):
        raise InputError(f"{key} must be M, F or O; got {value!r}.")
    return word[0]


def _body_mass_index(weight: float, height: float) -> float:
    return weight / (height / 100) ** 2


def _require(exam: Exam, names: tuple[str, ...], purpose: str) -> None:
    if missing := [name for name in names if getattr(exam, name) is None]:
        raise InputError(
            f"{purpose} needs the {' and the '.join(missing).replace('_', ' ')}. Set "
            f"{' and '.join(f'data.{name}' for name in missing)}, or name a DICOM PET series or "
            "a BIDS sidecar that says so as data.exam."
        )
