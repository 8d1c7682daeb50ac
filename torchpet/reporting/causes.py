"""The aimed checks of the fit in plain words: what each looks for, and what mends it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

Checks = Mapping[str, Mapping[str, Any]]


class Cause(NamedTuple):
    """``meaning`` takes the size, which is written in ``style`` and ``unit``."""

    title: str
    meaning: str
    remedy: str
    style: str = "+.1%"
    unit: str = ""


_RESCALE = (
    "Rescale `data.background`, or have its scale sampled with `likelihood.background_sd=0.2`."
)
_REGISTER = (
    "Register `data.mu_map` to the emission image, or remake `data.factors` from one that is."
)
_MASK = "Correct its efficiency in `data.factors`, or leave it out with `data.mask`."
_MORE = "the counts ask for a background that differs by {}"
_LENGTH = " in the scan's unit of length"

CAUSES = {
    "background": Cause("the background's scale", _MORE, _RESCALE),
    "tails": Cause(
        "the background beside the body",
        "on lines through air, the counts differ from the background by {}",
        f"{_RESCALE} Activity where the μ-map has only air looks the same.",
    ),
    "centre": Cause(
        "the detector's centre",
        "the lines lie {} from their given positions," + _LENGTH,
        "Add that to `data.bin_positions`, and check `data.convention`.",
        "+.2g",
    ),
    "angles": Cause(
        "the views' angles",
        "their range differs from the given one by {}",
        "Check `data.angles`, `data.angle_unit` and `data.convention`.",
    ),
    "mu_shift": Cause("the μ-map's place", "it should move by {}" + _LENGTH, _REGISTER, ".2g"),
    "spill": Cause(
        "activity beside the μ-map",
        "on one side, lines that just miss the body hold {} of a typical line's trues",
        _REGISTER,
        ".0%",
    ),
    "mu_rotation": Cause(
        "the μ-map's rotation",
        "it should turn by {} from x toward y",
        f"Check `data.angles` and `data.convention`. {_REGISTER}",
        "+.1f",
        "°",
    ),
    "mu_scale": Cause(
        "the μ-map's scale",
        "the counts ask for an attenuation that differs by {}",
        "Check `data.mu_unit`, and that `data.mu_map` or `data.factors` is for 511 keV.",
    ),
    "outside": Cause(
        "activity outside the grid",
        "a source beside the grid would give {} of the trues",
        "Widen the field of view: set both `data.image_size` and `data.pixel_size`.",
        ".1%",
    ),
    "pixels": Cause(
        "pixels that are too coarse",
        "edges are missed by about {} of a pixel",
        "Raise `data.image_size`, which alone keeps the field of view. If that does not help, "
        "check `operator.fwhm`.",
        ".0%",
    ),
    "efficiencies": Cause(
        "uneven efficiencies",
        "bins scatter by {} more than their noise",
        "Put the normalisation in `data.factors`, and check that the counts are raw prompts. "
        "Coarse pixels can look the same: try a larger `data.image_size`.",
        ".1%",
    ),
    "bin": Cause("a bad bin", "its counts are off by {}", _MASK, "+.0%"),
    "radial_bin": Cause("a bad radial position", "its counts are off by {}", _MASK, "+.0%"),
    "view": Cause("a bad view", "its counts are off by {}", _MASK, "+.0%"),
    "crystal": Cause("a bad crystal", "its counts are off by {}", _MASK, "+.0%"),
}


def suspects(checks: Checks) -> list[str]:
    """The checks that fired, the one with the most evidence first.

    A grid that cuts the object fires nearly all of them, so its own sign in the image goes first.
    """
    fired = [name for name, check in checks.items() if check["flagged"] and name in CAUSES]
    first = ["outside"] if fired and checks.get("outside", {}).get("piled_up") else []
    return list(dict.fromkeys(first + sorted(fired, key=lambda name: -checks[name]["z"])))


def finding(name: str, check: Mapping[str, Any]) -> str:
    """What one check found, as the end of a sentence."""
    if check.get("piled_up"):
        return f"{CAUSES[name].title}: the image piles up at its border"
    cause, where = CAUSES[name], f" ({check['where']})" if check["where"] else ""
    return f"{cause.title}{where}: {cause.meaning.format(_size(cause, check['size']))}"


def evidence_table(checks: Checks) -> list[dict[str, Any]]:
    """The report's rows, with the most evidence first."""
    return [
        {
            **check,
            "title": cause.title,
            "size": _size(cause, check["size"]) if check["size"] else "",
            "least": _size(cause, check["least"]).lstrip("+"),
        }
        for name, check in sorted(checks.items(), key=lambda item: -item[1]["z"])
        if (cause := CAUSES.get(name))
    ]


def _size(cause: Cause, value: float) -> str:
    return format(value, cause.style) + cause.unit
