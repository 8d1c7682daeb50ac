"""Compton scattering of single photons, and the energy window that they must then pass.

Energies are in units of 511 keV, which is also the electron's rest energy. Nothing here is shared
with the estimate of scatter, so that simulated lists can check it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from torchpet.errors import InputError, number
from torchpet.kernels.fwhm import FWHM_PER_SIGMA

_KEV = 511.0
_USUAL_WINDOW, _USUAL_RESOLUTION = (425.0, 650.0), 0.12  # as of a clinical scanner with LSO
_LOWEST = 100.0  # keV, below which photoelectric absorption could not be left out


class EnergyWindow(NamedTuple):
    """From ``low`` to ``high`` keV. The ``resolution`` is the FWHM at 511 keV over 511 keV."""

    low: float
    high: float
    resolution: float

    @classmethod
    def of(cls, window: object, resolution: object) -> "EnergyWindow":
        """From the user's settings, either of which may be None."""
        edges = _USUAL_WINDOW if window is None else window
        if not isinstance(edges, list | tuple | np.ndarray) or len(edges) != 2:
            raise InputError(f"simulation.energy_window must be [low,high] in keV; got {window!r}.")
        name = "simulation.energy_window's {} edge (in keV)"
        return cls(
            number(name.format("lower"), edges[0], least=_LOWEST, below=_KEV),
            number(name.format("upper"), edges[1], above=_KEV),
            number(
                "simulation.energy_resolution (a fraction, such as 0.12)",
                _USUAL_RESOLUTION if resolution is None else resolution,
                above=0,
                most=0.5,
            ),
        )

    def acceptance(self, energy: np.ndarray | float) -> np.ndarray:
        """The chance that a photon's measured energy is within the window."""
        sd = self.resolution / FWHM_PER_SIGMA * np.sqrt(energy)
        return ndtr((self.high / _KEV - energy) / sd) - ndtr((self.low / _KEV - energy) / sd)

    @property
    def least_energy(self) -> float:
        """Photons below this are over four sd short of the window, and are not followed."""
        half = 2 * self.resolution / FWHM_PER_SIGMA
        return float((np.sqrt(half**2 + self.low / _KEV) - half) ** 2)


def relative_cross_section(energy: np.ndarray) -> np.ndarray:
    """Klein and Nishina's total cross-section, over that at 511 keV."""

    def total(k: np.ndarray | float) -> np.ndarray:
        wide, log = 1 + 2 * k, np.log1p(2 * k)
        return (
            (1 + k) / k**2 * (2 * (1 + k) / wide - log / k) + log / (2 * k) - (1 + 3 * k) / wide**2
        )

    return total(energy.astype(np.float64)) / total(1.0)


def scattered(
    directions: np.ndarray, energy: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The ``(3, n)`` unit directions and the energies of photons after one Compton scattering.

    A direction is drawn uniformly, and kept with the ratio of Klein and Nishina's differential
    cross-section to its greatest value, which is straight ahead.
    """
    directions, energy, waiting = directions.copy(), energy.copy(), np.arange(len(energy))
    while len(waiting):
        trial = isotropic(len(waiting), rng)
        cosine = (trial * directions[:, waiting]).sum(0)
        ratio = 1 / (1 + energy[waiting] * (1 - cosine))  # of the energies after and before
        chance = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2
        kept = rng.random(len(waiting), np.float32) < chance
        directions[:, waiting[kept]] = trial[:, kept]
        energy[waiting[kept]] *= ratio[kept]
        waiting = waiting[~kept]
    return directions, energy


def isotropic(count: int, rng: np.random.Generator, steepest: float = 1.0) -> np.ndarray:
    """``(3, count)`` unit vectors, uniform among those whose |z| is below ``steepest``."""
    up, turn = 2 * rng.random((2, count), np.float32) - 1
    up, turn = steepest * up, np.pi * turn
    across = np.sqrt(1 - up**2)
    return np.stack([across * np.cos(turn), across * np.sin(turn), up])
