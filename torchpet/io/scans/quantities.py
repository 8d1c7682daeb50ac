"""``data.quantity``: scaling a scan's factors so that its image is in Bq/mL, SUV or SUL.

Whatever is missing for that is refused before the counts are read.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.scans.exams import describes_an_exam, exam_of
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.suv import CONCENTRATIONS, concentration_of_one, plain_unit
from torchpet.scan import Scan
from torchpet.scan.exam import UNITS, Exam
from torchpet.scan.pools import Sample
from torchpet.scan.scanner import DECAYS

_MM3_PER_ML = 1000
_FROM_A_PHANTOM = "Set data.calibration, which `torchpet calibrate` finds from a uniform phantom."


def list_in_its_quantity(acquisition: Acquisition, options: Options) -> Acquisition:
    """A raw list with its exam, its half-life, and the calibration for the quantity."""
    own = Exam(half_life=acquisition.half_life, branching_ratio=acquisition.branching_ratio)
    exam, span = exam_of(options, own), acquisition.events.span
    if span and exam.injection_time and exam.injection_time >= span[1]:
        raise InputError(
            f"the injection at {exam.injection_time:g} s comes after its end at {span[1]:g} s. "
            "Check data.injection_time: -3600 is an hour before time 0."
        )
    acquisition = replace(acquisition, exam=exam, half_life=exam.half_life)
    if exam.quantity is None:
        return acquisition
    stated = CONCENTRATIONS.get(plain_unit(acquisition.activity_unit))
    one = concentration_of_one(exam.quantity, exam)
    scale = one / stated if stated else one * _raw_units_per_concentration(acquisition, options)
    return replace(
        acquisition,
        calibration=acquisition.calibration * scale,
        truth=None if acquisition.truth is None else acquisition.truth / scale,
        activity_unit=UNITS[exam.quantity],
        must_correct_decay=acquisition.must_correct_decay or not stated,
    )


def _raw_units_per_concentration(acquisition: Acquisition, options: Options) -> float:
    """What the list's plain image would be at 1 Bq/mL.

    With the crystals' area it counts annihilations in a mm³. Otherwise the user's calibration
    makes it count them in a mL, so that one calibration serves for every isotope.
    """
    exam, span = acquisition.exam, acquisition.events.span
    is_absolute = acquisition.activity_unit == DECAYS
    if not is_absolute and "calibration" not in options.given():
        lack = "its format has none"
        if not acquisition.per_second:
            lack = f"its own is {acquisition.activity_unit}, not one from a crystal_area"
        raise InputError(f"data.quantity needs an absolute unit, and {lack}. {_FROM_A_PHANTOM}")
    if exam.half_life is None:
        raise InputError(
            "data.quantity needs the isotope, for its decay. Set data.isotope, such as F-18."
        )
    if exam.branching_ratio is None:
        raise InputError(
            f"no known isotope has its half-life of {exam.half_life:g} s, and data.quantity needs "
            "the branching ratio. Set data.branching_ratio, or data.isotope."
        )
    seconds = 1.0
    if not acquisition.per_second:
        if span is None or not (seconds := span[1] - span[0]) > 0:
            raise InputError("data.quantity needs its duration. Store duration in it, in seconds.")
    return seconds * exam.branching_ratio / (_MM3_PER_ML if is_absolute else 1)


def conversion(options: Options, file: ScanFile | None = None) -> Callable[[Scan], Scan]:
    """For any scan but a raw list: what gives it its exam and its quantity, once it is read."""
    text = None if file is None else file.text("exam_record")
    stored = Exam.from_text(text) if text else None
    if not describes_an_exam(options):
        return lambda scan: scan.with_bins(exam=stored)
    exam = exam_of(options, stored or Exam(corrections=_corrections(options)))
    quantity = options.quantity
    if quantity is None and exam.quantity in ("suv", "sul"):  # follow a new dose or weight
        quantity = exam.quantity
    if quantity is None:
        return lambda scan: scan.with_bins(exam=exam)
    unit = options.activity_unit or (None if file is None else file.text("activity_unit")) or ""
    if stored and stored.quantity in UNITS and unit == UNITS[stored.quantity]:
        own = concentration_of_one(stored.quantity, stored)
    elif plain_unit(unit) in CONCENTRATIONS:
        own = CONCENTRATIONS[plain_unit(unit)]
    elif "calibration" in options.given():
        own = 1.0
    elif stored is not None:
        raise InputError("it was prepared without data.quantity. Set that as the raw list is read.")
    else:
        raise InputError(
            "data.quantity needs a calibration. Set data.calibration to the counts for 1 Bq/mL "
            "along 1 mm, or data.activity_unit if the factors already give a unit such as kBq/mL."
        )
    scale = concentration_of_one(quantity, exam) / own
    if stored is None:  # a calibration for Bq/mL at time 0 holds the decay
        exam = replace(exam, corrections=("DECY", *exam.corrections))
    return lambda scan: _scaled(scan, scale).with_bins(exam=exam, activity_unit=UNITS[quantity])


def _corrections(options: Options) -> tuple[str, ...]:
    """Those that a sinogram's options vouch for. Its factors or background may hold more."""
    has_delayeds, has_background = options.delayeds is not None, options.background is not None
    applied = {
        "NORM": options.factors is not None,
        "RAN": has_delayeds or has_background or options.additive is not None,
        "SCAT": (has_delayeds and has_background) or options.additive is not None,
    }
    return tuple(name for name, is_applied in applied.items() if is_applied)


def _scaled(scan: Scan, scale: float) -> Scan:
    """The same scan, in a unit of activity that is ``scale`` times as large."""
    factors = np.ones(scan.counts.shape) if scan.factors is None else scan.factors
    changes: dict[str, Any] = {"factors": factors * scale}
    if scan.scatter is not None:
        changes["scatter"] = scan.scatter.for_factors_times(scale)
    if scan.truth is not None:
        changes["truth"] = scan.truth / scale
    if scan.sensitivity is not None:
        changes["sensitivity"] = scan.sensitivity * scale
    if scan.sample is not None:
        sample = Sample.of(scan.sample)
        changes["sample"] = sample._replace(factors=sample.factors * scale).table()
    return scan.with_bins(**changes)
