"""Checks of the arrays that a scan is made of."""

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import show_shape

_REMEDIES = {
    "counts": "If the data are pre-corrected, pass the raw prompts as counts, randoms plus "
    "scatter as data.background, and the corrections as data.factors.",
    "factors": "Factors multiply the line integrals; mark dead bins with 0 or with data.mask.",
    "additive": "Give the expected randoms plus scatter, divided by the factors.",
    "background": "Give the expected randoms plus scatter, in counts, or use data.mask.",
}


def as_real(name: str, values: object) -> np.ndarray:
    """Return real numbers of any type, byte order and memory order as C-ordered float64."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype.name}.")
    return np.require(array, np.float64, ["C", "W", "E"])


def as_vector(name: str, values: object) -> np.ndarray:
    """Return a list, a row or a column of finite numbers as a vector."""
    array = as_real(name, values)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise InputError(f"{name} must be one row or column; it is {show_shape(array.shape)}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite values. Every one must be a number.")
    return array.ravel()


def checked_angles(values: object) -> np.ndarray:
    """Return the angles of the views, unless they cannot be radians."""
    angles = as_vector("angles", values)
    if np.ptp(angles) > 2.01 * np.pi or np.abs(angles).max() > 4 * np.pi:
        raise InputError(
            f"angles run from {angles.min():g} to {angles.max():g}, which looks like degrees. "
            "Give radians within one turn, or set data.angle_unit=degrees."
        )
    return angles


def checked_positions(values: object) -> np.ndarray:
    """Return the positions of the bins, which must be in order, rising or falling."""
    positions = as_vector("bin_positions", values)
    steps = np.diff(positions)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            "bin_positions must rise or fall steadily. Give each bin's signed distance from "
            "the scanner's axis."
        )
    return positions


def expanded(name: str, values: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return one number, one plane or a whole sinogram as an array of the sinogram's shape."""
    array = as_real(name, values)
    if array.shape == shape:
        return array
    if array.size != 1 and array.shape != shape[-2:]:
        raise InputError(
            f"{name} is {show_shape(array.shape)}, but counts is {show_shape(shape)}. "
            "Give one value for each bin."
        )
    return np.full(shape, array.item() if array.size == 1 else array)


def checked_mask(values: np.ndarray) -> np.ndarray:
    """Return zeros and ones as a mask."""
    if not ((values == 0) | (values == 1)).all():
        raise InputError("mask must be 1 where a bin is live and 0 where it is dead.")
    return values.astype(bool)


def checked_bins(name: str, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Return a sinogram that is finite and not negative, or refuse its first bad live bin."""
    for fault, bad in (("NaN or infinite", ~np.isfinite(values)), ("negative", values < 0)):
        live = bad if mask is None else bad & mask
        if live.any():
            first = tuple(int(i) for i in np.unravel_index(live.argmax(), live.shape))
            remedy = _REMEDIES.get(name, "Give the delayed coincidences as they were counted.")
            if fault != "negative":
                remedy = f"Mark dead bins with data.mask. {remedy if name == 'counts' else ''}"
            raise InputError(
                f"{name} is {fault} in {live.sum():,} of {live.size:,} bins, the first at "
                f"{first}.\n{remedy.strip()}"
            )
        if bad.any():
            values = np.where(bad, 0.0, values)
    return values
