"""Deciding when a run has converged, without looking at every pixel each time."""

import math

import numpy as np

from torchpet.analysis.diagnostics import diagnose
from torchpet.analysis.maps import RHAT_LIMIT, embedded, extremes, summarize
from torchpet.sampling.store import DrawStore
from torchpet.state import Stateful

_WATCHED = 768  # pixels: a glance then costs about as much as a step
_WATCHED_VALUES = 2**22  # and fewer once the chains are long


class Monitor(Stateful):
    """Watches an even spread of pixels, and the worst ones of the last look at them all.

    The values beside the image are always watched. Pixels are numbered among the sampled ones.
    """

    stateful = ("worst",)

    def __init__(self, store: DrawStore) -> None:
        self._store = store
        self.worst: list[int] = []

    def glance(self) -> tuple[float, float, float]:
        """The least and the median ESS, and the largest R-hat, of the watched pixels."""
        chains, draws, pixels = self._store.sampled.shape
        count = min(pixels, _WATCHED, max(16, _WATCHED_VALUES // (chains * draws)))
        # Steps of the golden ratio line up with no row or column.
        even = (np.arange(count) * 0.6180339887 % 1 * pixels).astype(int)
        even = np.arange(pixels) if count == pixels else even
        ess, rhat = diagnose(self._store.chosen_pixels(np.array([*even, *self.worst[:count]])))
        least, largest = extremes(ess, rhat, self._store.others())
        return least, float(np.median(ess[:count])), largest

    def look(self, target_ess: float) -> dict[str, np.ndarray]:
        """The maps of all pixels."""
        maps = summarize(self._store.sampled)
        need = shortfall(maps["ess"], maps["rhat"], target_ess)
        self.worst = np.argsort(-need, kind="stable")[:_WATCHED].tolist()
        return embedded(maps, self._store.support, math.prod(self._store.shape[:2]))


def shortfall(ess: np.ndarray | float, rhat: np.ndarray | float, target_ess: float) -> np.ndarray:
    """How many times longer a run must be: ESS grows with it, and R-hat² - 1 falls likewise."""
    with np.errstate(divide="ignore", invalid="ignore"):
        need = np.maximum(np.divide(target_ess, ess), (np.square(rhat) - 1) / (RHAT_LIMIT**2 - 1))
    return np.nan_to_num(need, nan=1e6, posinf=1e6)
