"""The mMR's dead time, from the singles rates among a list's words and the norm's constants."""

import numpy as np

from torchpet.errors import InputError
from torchpet.io.scans.lists.mmr_scanner import DETECTORS, MMR, RINGS, Norm

# A bucket is the 18 places round the ring by 8 rings that report one rate.
_PLACES, _RINGS = 18, 8
_BUCKETS = DETECTORS // _PLACES * (RINGS // _RINGS)
_RATE_BITS, _RATE_STEP = 19, 8


class SinglesRates:
    """Hears the tags of a pass over the list, and then sets the scanner's live fractions."""

    def __init__(self, scanner: MMR, norm: Norm) -> None:
        self._scanner, self._norm = scanner, norm
        self._reports: list[np.ndarray] = []

    def begin(self) -> None:
        self._reports = []

    def add(self, tags: np.ndarray, time: np.ndarray) -> None:
        bucket, rate = tags >> _RATE_BITS & 2**10 - 1, (tags & 2**_RATE_BITS - 1) * _RATE_STEP
        are_singles = (tags >> 29 == 0b101) & (bucket < _BUCKETS)
        self._reports.append(np.stack([time, bucket, rate])[:, are_singles])

    def finish(self, window: np.ndarray | None) -> None:
        """Each bucket's mean rate in the frame; between two reports, their interpolation."""
        time, bucket, rate = np.concatenate(self._reports, axis=1)
        if len(np.unique(bucket)) < _BUCKETS:
            return
        start, end = (-np.inf, np.inf) if window is None else window
        rates = np.empty(_BUCKETS)
        for number in range(_BUCKETS):
            times, own = time[bucket == number], rate[bucket == number]
            within = own[(times >= start) & (times <= end)]
            rates[number] = (
                within.mean() if len(within) else np.interp((start + end) / 2, times, own)
            )
        self._scanner.set_live_fractions(_live_fractions(rates, self._norm))


def _live_fractions(rates: np.ndarray, norm: Norm) -> np.ndarray:
    """exp(x p / (1 + x n)) / (1 + x n) for each crystal, where x is half its bucket's rate.

    The paralysing constant p is stored negative, and n is the non-paralysing one. The form is
    NiftyPET's.
    """
    x = rates.reshape(RINGS // _RINGS, -1).repeat(_RINGS, axis=0).repeat(_PLACES, axis=1) / 2
    with np.errstate(all="ignore"):
        slowed = 1 + x * norm.non_paralysing[:, None]
        live = np.exp(x * norm.paralysing[:, None] / slowed) / slowed
    if not ((live > 0) & (live <= 1)).all():
        raise InputError(
            "its singles rates and the norm's dead-time constants give live fractions outside "
            "0 to 1. The list or data.norm is damaged."
        )
    return live.ravel()
