"""The half-lives and branching ratios of positron emitters."""

import math
import re
from typing import NamedTuple

from torchpet.errors import InputError

_SAME = 0.02  # the relative difference within which two half-lives are those of one isotope


class Isotope(NamedTuple):
    element: str
    half_life: float  # seconds
    branching_ratio: float  # the fraction of the decays that emit a positron


# The first five are as in STIR's table. Germanium's positrons are those of its daughter, gallium.
ISOTOPES = {
    "F-18": Isotope("fluorine", 6584.04, 0.9686),
    "C-11": Isotope("carbon", 1221.66, 0.9975),
    "N-13": Isotope("nitrogen", 598.02, 0.99818),
    "O-15": Isotope("oxygen", 122.46, 0.99885),
    "Cu-64": Isotope("copper", 45721.0, 0.1752),
    "Ga-68": Isotope("gallium", 4069.8, 0.889),
    "Ge-68": Isotope("germanium", 2.341e7, 0.889),
    "Rb-82": Isotope("rubidium", 75.45, 0.954),
    "Zr-89": Isotope("zirconium", 282_300.0, 0.228),
    "I-124": Isotope("iodine", 360_800.0, 0.227),
    "Na-22": Isotope("sodium", 8.214e7, 0.903),
}


def isotope_called(name: object) -> Isotope:
    """From a name such as F-18, 18F or fluorine-18."""
    parts = set(re.findall(r"[a-z]+|\d+", str(name).lower()))
    for key, isotope in ISOTOPES.items():
        symbol, mass = key.lower().split("-")
        if parts in ({symbol, mass}, {isotope.element, mass}):
            return isotope
    raise InputError(
        f"the isotope {name!r} is not one of {', '.join(ISOTOPES)}. "
        "For another, set data.half_life and data.branching_ratio."
    )


def same_isotope(half_life: float, other: float) -> bool:
    return math.isclose(half_life, other, rel_tol=_SAME)


def branching_ratio_for(half_life: float) -> float | None:
    """That of the isotope with this half-life, if the table has one."""
    found = (x for x in ISOTOPES.values() if same_isotope(x.half_life, half_life))
    return next((isotope.branching_ratio for isotope in found), None)


def mean_activity_time(rate: float, duration: float) -> float:
    """The seconds into a frame at which a decaying source has its mean activity over the frame."""
    if not (decay := rate * duration):
        return duration / 2
    return math.log(decay / -math.expm1(-decay)) / rate
