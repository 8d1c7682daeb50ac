"""Expected randoms from the delayed coincidences, crystal by crystal."""

import numpy as np

from torchpet.ranks.place import Readers
from torchpet.scan.scanner import Scanner

_PARTNERS = 1000  # crystals, evenly spread, that stand for all in a crystal's fan
_ROUNDS = 8
_DELAYEDS_PER_GROUP = 2500  # which give the level of a layer, or of a sector, to 2%
_MOST_LAYERS, _MOST_SECTORS = 256, 24


def singles(scanner: Scanner, delayeds: np.ndarray, ranks: Readers | None = None) -> np.ndarray:
    """``singles_of`` the delayed pairs of all ``ranks``."""
    seen = np.bincount(delayeds.ravel(), minlength=len(scanner.crystals)).astype(float)
    return singles_of(scanner, (ranks or Readers()).sum(seen))


def singles_of(scanner: Scanner, seen: np.ndarray) -> np.ndarray:
    """ρ for each crystal, which has ``seen`` so many delayeds: a pair has ρ₁ ρ₂ randoms.

    A crystal's own delayeds are often a handful. So its ρ is drawn toward its efficiency times
    the levels of its layer along the axis and of its sector round it, as far as the crystals
    scatter no more than Poisson's law explains.
    """
    count = len(scanner.crystals)
    if not (ends := int(seen.sum())):
        return seen
    steps = np.arange(min(_PARTNERS, count))
    partners = steps if count <= _PARTNERS else (steps * 0.6180339887 % 1 * count).astype(int)
    fans = np.empty((count, len(partners)), bool)
    for rows in np.array_split(np.arange(count), 1 + count // 1024):
        fans[rows] = scanner.coincident(rows[:, None], partners)

    def fan_sums(rates: np.ndarray) -> np.ndarray:
        sums = [part @ rates[partners] for part in np.array_split(fans, 1 + count // 1024)]
        return np.concatenate(sums) * (rates.sum() / max(rates[partners].sum(), 1e-300))

    def groups(places: np.ndarray, most: int) -> np.ndarray:
        cuts = np.linspace(0, 1, 2 + min(ends // _DELAYEDS_PER_GROUP, most))[1:-1]
        return np.searchsorted(np.quantile(places, cuts), places)

    def level(group: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return ((np.bincount(group, seen) + 0.5) / np.bincount(group, exposure).clip(1e-100))[group]

    x, y, z = scanner.crystals.round(2).T
    layers, sectors = groups(z, _MOST_LAYERS), groups(np.arctan2(y, x), _MOST_SECTORS)
    rates = scanner.efficiency.copy()
    for _ in range(_ROUNDS):
        exposure = scanner.efficiency * fan_sums(rates)
        levels = level(layers, exposure)
        levels *= level(sectors, exposure * levels)
        mean = exposure * levels
        excess = max(((seen - mean) ** 2 - mean).sum() / max((mean**2).sum(), 1e-300), 1e-9)
        own = (1 + excess * seen) / (1 + excess * mean)  # a gamma prior's posterior mean
        # Both ends of a pair answer for a misfit, so each takes half a step.
        rates = np.sqrt(rates * scanner.efficiency * (exposure > 0) * levels * own)
    return rates * np.sqrt(ends / max(rates @ fan_sums(rates), 1e-300))
