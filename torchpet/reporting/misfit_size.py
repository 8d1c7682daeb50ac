"""The size of a misfit in plain words, and whether it matters for the intervals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

_LEAST_COVERAGE = 0.9  # of a 95% interval, for it to count as holding
_FALSE_ALARMS = 0.001  # at each scale
_GROSS = 0.02  # a relative error of large regions' means that spoils the means themselves

Record = Mapping[str, float]


def coverage(widening: float) -> float:
    """How often a 95% interval holds, if it should have been so many times as wide."""
    return math.erf(1.96 / widening / math.sqrt(2))


def _is_sure(record: Record) -> bool:
    return record["p"] < _FALSE_ALARMS


def _is_affected(record: Record) -> bool:
    return _is_sure(record) and coverage(record["widening"]) < _LEAST_COVERAGE


def _percent(value: float) -> str:
    return f"{float(f'{100 * value:.2g}'):g}%"


def _too_narrow(record: Record) -> str:
    widening = record["widening"]
    return (
        f"should be about {widening:.1f} times as wide: as they stand, a 95% interval "
        f"would hold about {coverage(widening):.0%} of the time"
    )


class MisfitSize(NamedTuple):
    """The summary's ``misfit_size``."""

    bins: Record
    pixels: Record
    regions: Record

    @property
    def is_sure(self) -> bool:
        return any(map(_is_sure, self))

    @property
    def pixels_hold(self) -> bool:
        """Even if the misfit is as large as the counts allow."""
        return coverage(self.pixels["widening_high"]) >= _LEAST_COVERAGE

    @property
    def affects_pixels(self) -> bool:
        return _is_affected(self.pixels)

    @property
    def affects_regions(self) -> bool:
        return _is_affected(self.regions)

    @property
    def is_gross(self) -> bool:
        return self.affects_pixels or (self.affects_regions and self.regions["error_low"] > _GROSS)

    def amount(self) -> str:
        """How large the error is, in the bins if it shows there, and else in their sums."""
        shown = next(filter(_is_sure, self), self.bins)
        what = "The expected counts" if shown is self.bins else "Sums of neighbouring bins"
        error, low, high = (_percent(shown[f"error{end}"]) for end in ("", "_low", "_high"))
        if not shown["error_low"] > 0:
            return f"{what} are off by at most {high} rms beyond Poisson noise."
        return f"{what} are off by {error} rms beyond Poisson noise (95% interval {low} to {high})."

    def effect(self) -> str:
        """What an error of that size does to the intervals."""
        if self.affects_pixels:
            pixels = f"The pixels' intervals {_too_narrow(self.pixels)}."
        else:
            most = _percent(self.pixels["widening_high"] - 1)
            pixels = f"That would widen the pixels' intervals by at most {most}."
        if not self.affects_regions:
            return f"{pixels} No effect on large regions' intervals was found."
        return (
            f"{pixels} Large regions' means may be off by about {_percent(self.regions['error'])}, "
            f"so their intervals {_too_narrow(self.regions)}."
        )

    def allowance(self) -> str:
        """What to do about large regions."""
        return (
            f"Add an error of {_percent(self.regions['error'])} of a large region's mean to its "
            "sd, in quadrature, and do not trust smaller differences between regions."
        )
