"""What is expected on a pair of crystals during a frame."""

from typing import NamedTuple

import numpy as np

from torchpet.scan.mu_map import MuMap
from torchpet.scan.pools import Sample
from torchpet.scan.scanner import Scanner


class PairModel(NamedTuple):
    """A pair's mean counts are its factor times the activity's line integral, plus its randoms.

    The factor is ``scale`` (calibration and exposure) times the norm and the attenuation. The
    randoms are the product of the two crystals' ``singles``.
    """

    scanner: Scanner
    scale: float
    mu_map: MuMap | None
    singles: np.ndarray

    def lines(self, a: np.ndarray, b: np.ndarray, chance: float = 1.0) -> Sample:
        """Of the coincident crystals ``a`` and ``b``, which were drawn with this ``chance``."""
        first, second = self.scanner.crystals[a], self.scanner.crystals[b]
        survival = self.mu_map.survival(first, second) if self.mu_map else 1
        factors = self.scale * self.scanner.factors(a, b) * survival
        randoms = self.singles[a] * self.singles[b]
        return Sample(first, second, factors, randoms, np.full(len(a), chance))
