"""What torchpet raises, or warns of, when the input is at fault."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message is one or two plain lines: the cause, then the remedy."""


class InputWarning(UserWarning):
    """Input that runs, but whose result needs care."""


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    """Return a setting as a finite float, or refuse it by name."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        x = float(value)
        if (
            (above is None or x > above)
            and (least is None or x >= least)
            and (below is None or x < below)
            and (most is None or x <= most)
        ):
            return x
    limits = {"above": above, "at least": least, "below": below, "at most": most}
    wanted = " and ".join(f"{word} {x:g}" for word, x in limits.items() if x is not None)
    raise InputError(f"{name} must be a number{', ' + wanted if wanted else ''}; got {value!r}.")


def integer(name: str, value: object, *, least: int, most: int | None = None) -> int:
    """Return a setting as an int, or refuse it by name. ``1e4`` counts as whole."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        if int(value) >= least and (most is None or int(value) <= most):
            return int(value)
    wanted = f"at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{name} must be a whole number, {wanted}; got {value!r}.")
