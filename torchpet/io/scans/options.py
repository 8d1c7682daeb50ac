"""What the user asks of a scan's reader. Each option is declared here, and nowhere else.

The signature and the docstring of ``read_scan`` follow from the declarations when it is imported.
``python -m scripts.reference`` writes ``conf/data/file.yaml`` and the docs' tables from them.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from enum import Flag, auto
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchpet.errors import InputError, number
from torchpet.io.scans.ct import checked_kvp
from torchpet.physics.suv import sex_called

Check = Callable[[str, Any], Any]
Reader = TypeVar("Reader", bound=Callable[..., Any])


class Kind(Flag):
    """The kinds of scan file, as far as they differ in the options that they take."""

    ARRAY = auto()
    STIR_PLANES = auto()
    STIR_3D = auto()
    PETRIC = auto()
    LINES = auto()
    PREPARED_LIST = auto()
    EVENT_FILE = auto()
    PETSIRD = auto()
    MMR = auto()
    SAFIR = auto()

    SINOGRAM = ARRAY | STIR_PLANES
    RAW_LIST = EVENT_FILE | PETSIRD | MMR | SAFIR
    ANY = SINOGRAM | STIR_3D | PETRIC | LINES | PREPARED_LIST | RAW_LIST


#: For a refusal, which reads "it is ...".
_DESCRIPTIONS = {
    Kind.SINOGRAM: "a sinogram of planes, not a list or a fully 3-D scan",
    Kind.ARRAY: "an array, with no pairs of rings",
    Kind.STIR_PLANES: "a STIR sinogram that is rebinned to planes",
    Kind.STIR_3D: "a STIR sinogram that is read in 3-D",
    Kind.PETRIC: "a PETRIC folder, which is read in 3-D with its own corrections",
    Kind.LINES: "a scan of lines, not a sinogram",
    Kind.PREPARED_LIST: "a list whose frame and corrections are applied already",
    Kind.EVENT_FILE: "a list of events",
    Kind.PETSIRD: "a PETSIRD file",
    Kind.MMR: "a Siemens list",
    Kind.SAFIR: "a SAFIR list",
}
_OBLIQUE = Kind.STIR_3D | Kind.PETRIC
_CORRECTED = Kind.SINOGRAM | Kind.STIR_3D | Kind.LINES | Kind.RAW_LIST
_WITH_A_RING = Kind.RAW_LIST | Kind.STIR_PLANES | Kind.STIR_3D


class Declaration(NamedTuple):
    """An option. ``takes`` and ``meaning`` are Markdown, whose links lead from ``docs/``."""

    kinds: Kind
    takes: str
    meaning: str
    default: Any = None
    #: Is given the option's key and its value, and returns the value or raises an InputError.
    check: Check | None = None


def option(
    kinds: Kind, takes: str, meaning: str, default: Any = None, check: Check | None = None
) -> Any:
    """Declare a field of ``Options``: the files that take it, its values, and what it is for."""
    declaration = Declaration(kinds, takes, meaning, default, check)
    return field(default=default, metadata={"declaration": declaration})


def _positive(key: str, value: Any) -> float:
    return number(key, value, above=0)


def _fraction(key: str, value: Any) -> float:
    return number(key, value, above=0, most=1)


def checked_window(key: str, value: Any) -> list[float]:
    """An energy window, which must hold the photopeak."""
    if not isinstance(value, Sequence | np.ndarray) or isinstance(value, str) or len(value) != 2:
        raise InputError(f"{key} must be [low,high] in keV; got {value!r}.")
    low, high = (number(key, edge, least=0) for edge in value)
    if not low < 511 < high:
        raise InputError(f"{key} must be in keV, and hold 511; got [{low:g},{high:g}].")
    return [low, high]


def checked_resolution(key: str, value: Any) -> float:
    if not (resolution := number(key, value, above=0)) < 1:
        raise InputError(f"{key} is a fraction, such as 0.12 for 12%; got {resolution:g}.")
    return resolution


def _true_or_false(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be auto, true or false; got {value!r}.")
    return value


def _one_of(*choices: str) -> Check:
    def check(key: str, value: Any) -> str:
        if value not in choices:
            raise InputError(f"{key} must be {' or '.join(choices)}; got {value!r}.")
        return value

    return check


@dataclass
class Options:
    """The options of ``read_scan``, which are also the keys of the config's group ``data``."""

    convention: str | None = option(
        Kind.SINOGRAM,
        "`torchpet`, `stir`, `skimage` or `matlab`",
        "The [layout of an array](sinograms.md#geometry): the order of its axes, the unit and "
        "direction of its angles, and its central bin",
    )
    angles: str | Path | list[float] | None = option(
        Kind.SINOGRAM,
        "array or list",
        "One for each view. With a convention, they default to even steps over 180°",
    )
    angle_unit: str | None = option(
        Kind.SINOGRAM, "`radians` or `degrees`", "The angles' unit, if not the convention's"
    )
    bin_positions: str | Path | list[float] | None = option(
        Kind.SINOGRAM,
        "array or list",
        "Each bin's signed distance from the axis, in mm. They may be uneven",
    )
    bin_size: float | None = option(
        Kind.SINOGRAM | _OBLIQUE, "mm", "The width of evenly spaced bins", check=_positive
    )
    image_size: int | list[int] | None = option(
        Kind.ANY,
        "n or `[rows,columns]`",
        "Pixels a side. Alone, it keeps the field of view, but with the `skimage` and `matlab` "
        "conventions a pixel stays one bin wide",
    )
    pixel_size: float | None = option(
        Kind.ANY,
        "mm, or the scan's unit of length",
        "Alone, it keeps the field of view. Set `image_size` too to change the field of view",
    )
    plane_spacing: float | None = option(
        Kind.ANY,
        "mm",
        "The distance between the file's planes. For a fully 3-D scan, that between the grid's; "
        "alone, it then keeps the grid's length",
    )
    factors: str | Path | None = option(
        Kind.SINOGRAM | Kind.STIR_3D | Kind.LINES | Kind.EVENT_FILE,
        "array",
        "What multiplies the line integrals: efficiency, attenuation, duration",
    )
    background: str | Path | float | None = option(
        _CORRECTED,
        "array or number",
        "Expected counts in each bin of scatter, and of randoms unless `delayeds` gives them",
    )
    delayeds: str | Path | None = option(
        Kind.SINOGRAM | Kind.STIR_3D,
        "array",
        "Delayed coincidences, which are smoothed and added to the background",
    )
    mask: str | Path | None = option(
        Kind.SINOGRAM | _OBLIQUE | Kind.LINES, "array", "1 where a bin is live, 0 where it is dead"
    )
    mu_map: str | Path | list[str | Path] | None = option(
        _CORRECTED,
        "image, or a list",
        "Attenuation at 511 keV or [a CT](corrections.md#a-ct), whose factors multiply the others. "
        "Several maps add up",
    )
    mu_unit: str | list[str | None] | None = option(
        _CORRECTED,
        "`1/cm`, `1/mm` or `HU`, or a list",
        "The unit of `mu_map`: one for all, or one for each. A DICOM CT needs none",
    )
    kvp: float | None = option(
        _CORRECTED, "kV", "A CT's tube voltage, in place of its DICOM header's", check=checked_kvp
    )
    calibration: float = option(
        Kind.ANY,
        "number",
        "Counts per unit of activity and of length. It multiplies the factors",
        default=1.0,
        check=_positive,
    )
    activity_unit: str | None = option(
        Kind.ANY, "text", "The name of the unit that the factors give the image, such as `kBq/mL`"
    )
    planes: int | list[int] | None = option(
        Kind.SINOGRAM,
        "n or `[first,last]`",
        "The planes to keep, counted from 0 in the file's order, with both ends included",
    )
    sum_planes: bool | int = option(
        Kind.SINOGRAM,
        "`true` or n",
        "Sum the picked planes into one, or in groups of n neighbours",
        default=False,
    )
    image_planes: int | None = option(
        Kind.ANY & ~Kind.SINOGRAM,
        "n",
        "The grid's planes, for a fully 3-D scan. Alone, it keeps the grid's length",
    )
    oblique: bool = option(
        _OBLIQUE,
        "`true`",
        "Keep the [oblique lines](stir.md#in-3-d) of a STIR sinogram, in place of rebinning them",
        default=False,
    )
    time: list[float] | None = option(
        Kind.RAW_LIST,
        "`[start,end]` in seconds",
        "The [frame](events.md#frames) of a list: the events to use",
    )
    half_life: float | None = option(
        Kind.RAW_LIST, "seconds", "With it, a list's activity is referred to its time 0"
    )
    norm: str | Path | None = option(
        Kind.MMR, "file", "The norm of a [Siemens mMR list](scanners.md)"
    )
    crystal_map: str | Path | None = option(
        Kind.SAFIR, "file", "The places of the crystals of a [SAFIR list](scanners.md)"
    )
    additive: str | Path | None = option(
        Kind.SINOGRAM | Kind.STIR_3D,
        "array",
        "STIR's [additive term](corrections.md#stirs-additive-term), in place of `background`, "
        "which is this times `factors`",
    )
    span: str | None = option(
        Kind.STIR_PLANES | _OBLIQUE,
        "`summed` or `averaged`",
        "How a STIR sinogram joins its [pairs of rings](stir.md#pairs-of-rings). By default they "
        "are summed, and factors in an `.hs` file hold their number",
        check=_one_of("summed", "averaged"),
    )
    binned: bool | str = option(
        Kind.RAW_LIST | _OBLIQUE,
        "`auto`, `true` or `false`",
        "Whether a list is [binned](binning.md) as it is read. `auto` bins a long one, if its "
        "scanner has rings",
        default="auto",
        check=_true_or_false,
    )
    quantity: str | None = option(
        Kind.ANY,
        "`concentration`, `suv` or `sul`",
        "The image's [physical unit](suv.md): Bq/mL at time 0, or SUV by weight or by lean mass",
        check=_one_of("concentration", "suv", "sul"),
    )
    isotope: str | None = option(
        Kind.ANY, "a name such as `F-18`", "It gives the half-life and the branching ratio"
    )
    branching_ratio: float | None = option(
        Kind.RAW_LIST,
        "number",
        "The fraction of the decays that emit a positron, if not the file's or the isotope's",
        check=_fraction,
    )
    exam: str | Path | None = option(
        Kind.ANY,
        "a DICOM PET series or a BIDS sidecar",
        "It gives the [dose, its time and the body](suv.md#from-a-file). Other keys override it",
    )
    dose: float | None = option(
        Kind.ANY, "MBq", "The activity that was injected, at the time of injection", check=_positive
    )
    injection_time: float | None = option(
        Kind.ANY, "seconds", "On the list's clock: -3600 is an hour before time 0", check=number
    )
    weight: float | None = option(Kind.ANY, "kg", "The body's, for SUV and SUL", check=_positive)
    height: float | None = option(Kind.ANY, "cm", "The body's, for SUL", check=_positive)
    sex: str | None = option(Kind.ANY, "`M`, `F` or `O`", "For SUL", check=sex_called)
    scatter: bool | str = option(
        Kind.ANY,
        "`auto`, `true` or `false`",
        "Whether [scatter](scatter.md) is estimated. `auto` does so if there are a μ-map and an "
        "energy window, and no `background` of yours",
        default="auto",
        check=_true_or_false,
    )
    energy_window: list[float] | None = option(
        _WITH_A_RING,
        "`[low,high]` in keV",
        "For the scatter, in place of the file's or the known scanner's",
        check=checked_window,
    )
    energy_resolution: float | None = option(
        _WITH_A_RING,
        "number",
        "The FWHM at 511 keV over 511 keV. If nothing tells it, 0.12",
        check=checked_resolution,
    )

    def __post_init__(self) -> None:
        for name, declared in self.given().items():
            if declared.check:
                setattr(self, name, declared.check(f"data.{name}", getattr(self, name)))
        if self.mu_map is None and self.mu_unit is not None:
            raise InputError("data.mu_unit is set, but there is no data.mu_map.")
        if self.mu_map is None and self.kvp is not None:
            raise InputError("data.kvp is set, but there is no CT as data.mu_map.")
        asks_for_scatter = self.scatter is True or (self.scatter and self.energy_window)
        if asks_for_scatter and (self.background is not None or self.additive is not None):
            raise InputError(
                f"data.{'scatter' if self.scatter is True else 'energy_window'} asks for an "
                "estimate of scatter, but data.background or data.additive holds your own. Leave "
                "one out. Give randoms alone as data.delayeds."
            )
        if self.additive is not None and self.background is not None:
            raise InputError(
                "Set data.additive or data.background, not both: the background is the additive "
                "term times the factors."
            )
        if self.additive is not None and self.mu_map is not None:
            raise InputError(
                "data.additive needs the very factors that it was divided by, attenuation "
                "included, as data.factors. Leave out data.mu_map, or give data.background."
            )

    @classmethod
    def declared(cls) -> dict[str, Declaration]:
        """Every option by its name."""
        return {field.name: field.metadata["declaration"] for field in fields(cls)}

    def given(self) -> dict[str, Declaration]:
        """The options that are not at their defaults."""
        return {
            name: declared
            for name, declared in self.declared().items()
            if not _is_default(getattr(self, name), declared.default)
        }

    def require_usable(self, kind: Kind) -> None:
        """Refuse by name the options that are set, but that this kind of file does not take."""
        unused = [name for name, declared in self.given().items() if not declared.kinds & kind]
        if unused:
            keys = ", ".join(f"data.{name}" for name in unused)
            raise InputError(f"it is {_DESCRIPTIONS[kind]}. Leave out {keys}.")


def _is_default(value: Any, default: Any) -> bool:
    """An array is never a default, and is not compared with one."""
    return value is default or (isinstance(value, str | int | float) and value == default)


def with_options(reader: Reader) -> Reader:
    """Show a reader's ``**options`` one by one in its signature, and after its ``Args``."""
    signature = inspect.signature(reader)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    keywords = inspect.signature(Options).parameters.values()
    shown = [*own, *(p.replace(kind=p.KEYWORD_ONLY) for p in keywords)]
    reader.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
    lines = [inspect.cleandoc(reader.__doc__ or "")]
    for name, declared in Options.declared().items():
        text = f"{name} ({declared.takes}): {declared.meaning}."
        text = re.sub(r"\[([^]]+)\]\(\S+?\.md[^)]*\)", r"\1", text)  # links keep their words
        lines += textwrap.wrap(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    reader.__doc__ = "\n".join(lines)
    return reader
