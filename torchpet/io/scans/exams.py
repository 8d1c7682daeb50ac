"""A scan's exam: the user's keys, then what the scan's own file says, then ``data.exam``."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchpet.errors import InputError, number
from torchpet.io.bids import Sidecar
from torchpet.io.files import existing, naming
from torchpet.io.images import dicom_files
from torchpet.io.images.dicom_exam import PetSeries
from torchpet.io.scans.options import Options
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.isotopes import branching_ratio_for, isotope_called, same_isotope
from torchpet.physics.suv import require_plausible
from torchpet.scan.exam import Exam

_KEYS = ("quantity", "half_life", "branching_ratio", "dose", "injection_time")
_KEYS_OF_THE_BODY = ("weight", "height", "sex")
_NO_TIME = (
    "There is no data.injection_time, so data.dose is taken as the activity at time 0. If it was "
    "injected earlier, SUV is too low by its decay since then."
)


def describes_an_exam(options: Options) -> bool:
    return bool(options.given().keys() & {*_KEYS, *_KEYS_OF_THE_BODY, "isotope", "exam"})


def exam_of(options: Options, own: Exam) -> Exam:
    """All that is known, checked. ``own`` is what the scan's file says."""
    given: dict[str, Any] = {}
    if options.isotope is not None:
        _, given["half_life"], given["branching_ratio"] = isotope_called(options.isotope)
    given |= {k: x for k in (*_KEYS, *_KEYS_OF_THE_BODY) if (x := getattr(options, k)) is not None}
    if "half_life" in given:
        given["half_life"] = number("The half-life (data.half_life)", given["half_life"], above=0)
        if own.half_life and not same_isotope(own.half_life, given["half_life"]):
            own = replace(own, branching_ratio=None)
    stated = {} if options.exam is None else _read_exam(options.exam, but=given)
    if own.half_life and (theirs := stated.pop("half_life", None)):
        if not same_isotope(own.half_life, theirs):
            raise InputError(
                f"its half-life is {own.half_life:g} s, but that of data.exam is {theirs:g} s. "
                "Name this scan's own exam, or set data.isotope."
            )
    exam = replace(own, **stated | given)
    if exam.half_life is not None:
        half_life = number("The half-life (data.half_life)", exam.half_life, above=0)
        exam = replace(exam, branching_ratio=exam.branching_ratio or branching_ratio_for(half_life))
    require_plausible(exam)
    if exam.dose is not None and exam.injection_time is None:
        warn_and_note(_NO_TIME)
        exam = replace(exam, injection_time=0.0)
    return exam


def _read_exam(source: str | Path, but: Collection[str]) -> dict[str, Any]:
    """The facts that a file has. Those that the user gave are not read, since they may be wrong."""
    path = existing(source)

    def read(file: Sidecar | PetSeries) -> dict[str, Any]:
        found = {name: fact() for name, fact in file.facts().items() if name not in but}
        return {name: value for name, value in found.items() if value is not None}

    if path.suffix.lower() == ".json":
        with naming(path):
            return read(Sidecar(path))
    with dicom_files.reading(path):
        return read(PetSeries(dicom_files.one_series(dicom_files.headers_in(path)).values()))
