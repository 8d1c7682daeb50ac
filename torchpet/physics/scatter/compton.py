"""Compton scatter of a 511 keV photon, and the chance that the energy window accepts it."""

from typing import NamedTuple

import numpy as np

from torchpet.kernels.fwhm import FWHM_PER_SIGMA

PHOTOPEAK = 511.0  # keV
_CELLS = 1024
_NEGLIGIBLE = 1e-3  # of the forward direction's weight


class Energy(NamedTuple):
    """The window in keV, and the resolution: the FWHM at 511 keV over 511 keV."""

    low: float
    high: float
    resolution: float

    def acceptance(self, kev: np.ndarray | float) -> np.ndarray:
        from scipy.special import ndtr

        sd = self.resolution * np.sqrt(PHOTOPEAK * kev) / FWHM_PER_SIGMA
        return ndtr((self.high - kev) / sd) - ndtr((self.low - kev) / sd)


def differential(cosine: np.ndarray) -> np.ndarray:
    """Klein and Nishina's dσ/dΩ at 511 keV, over the squared classical radius of the electron."""
    kept = 1 / (2 - cosine)
    return kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2


def cross_section(kev: np.ndarray | float) -> np.ndarray:
    """Their total σ, in the same unit."""
    k = np.divide(kev, PHOTOPEAK)
    log = np.log1p(2 * k) / k
    first = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log)
    return 2 * np.pi * (first + log / 2 - (1 + 3 * k) / (1 + 2 * k) ** 2)


def by_angle(energy: Energy) -> tuple[float, np.ndarray, np.ndarray]:
    """The fields of the kernel's ``Angles``."""
    cosines = _middles(-1.0)
    weights = _weights(cosines, energy)
    least = float(cosines[weights > _NEGLIGIBLE * weights.max()].min()) - 1 / _CELLS
    cosines = _middles(least)
    extra_mu = cross_section(PHOTOPEAK / (2 - cosines)) / cross_section(PHOTOPEAK) - 1
    return least, _weights(cosines, energy), extra_mu


def mean_square_angle(energy: Energy) -> float:
    """Of the scattered photons that are accepted, in rad²."""
    cosines = _middles(-1.0)
    return float(np.average(np.arccos(cosines) ** 2, weights=_weights(cosines, energy)))


def _middles(least: float) -> np.ndarray:
    return least + (np.arange(_CELLS) + 0.5) * (1 - least) / _CELLS


def _weights(cosines: np.ndarray, energy: Energy) -> np.ndarray:
    accepted = energy.acceptance(PHOTOPEAK / (2 - cosines)) / energy.acceptance(PHOTOPEAK)
    return differential(cosines) / cross_section(PHOTOPEAK) * accepted
