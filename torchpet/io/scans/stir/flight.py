"""The time-of-flight bins of a STIR header."""

import numpy as np

from torchpet.errors import InputError, integer
from torchpet.errors.limits import MAX_SIDE
from torchpet.io.interfile import Header
from torchpet.physics.sinograms.layout import FlightBins

_MM_PER_PS = 0.299792458 / 2
_LEAST_PS = 0.01  # far below any clock: such a value is in another unit
# Each key, and its name in older versions of STIR.
_MASHING = ("TOF mashing factor", "%TOF mashing factor")
_UNMASHED = ("Maximum number of (unmashed) TOF time bins", "Number of TOF time bins")
_SIZE = ("Size of unmashed TOF time bins (ps)", "Size of timing bin (ps)")
_RESOLUTION = ("TOF timing resolution (ps)", "timing resolution (ps)")


def has_flight(header: Header) -> bool:
    return header.integer("matrix size [5]", 1) > 1


def flight_bins(header: Header) -> FlightBins | None:
    if not has_flight(header):
        return None
    count = integer("'matrix size [5]'", header.integer("matrix size [5]"), least=2, most=MAX_SIDE)
    if header.word("matrix axis label [5]", "") != "timingpositions":
        raise InputError(
            "it has a fifth axis that is not STIR's time-of-flight axis. "
            "'matrix axis label [5]' must be timing positions."
        )
    unmashed = header.integer(_key(header, _UNMASHED), -1, least=-1)
    mashing = header.integer(_key(header, _MASHING), 1 if unmashed == count else None, least=0)
    if not mashing or 0 < unmashed < count * mashing:
        raise InputError(
            f"its {count} time-of-flight bins do not agree with '{_MASHING[0]}' and "
            f"'{_UNMASHED[0]}'. Check the header."
        )
    size, fwhm = (
        _MM_PER_PS * header.number(_key(header, x), above=_LEAST_PS) for x in (_SIZE, _RESOLUTION)
    )
    numbers = np.arange(count) - count // 2
    order = header.numbers("TOF bin order") if header.has("TOF bin order") else numbers.tolist()
    if sorted(order) != numbers.tolist():
        raise InputError(
            f"'TOF bin order' must have each number from {numbers[0]} to {numbers[-1]} once."
        )
    width = mashing * size
    toward_first = (np.arange(count) - (count - 1) / 2) * width
    return FlightBins(-toward_first, np.argsort(order), width, fwhm)


def _key(header: Header, names: tuple[str, str]) -> str:
    return next(filter(header.has, names), names[0])
