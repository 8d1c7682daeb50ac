"""Following photons that go on after they scatter, any number of times."""

from typing import NamedTuple

import numpy as np

from torchpet.grid import Grid
from torchpet.simulation.compton import EnergyWindow, isotropic, relative_cross_section, scattered
from torchpet.simulation.photons import Counted, Photons
from torchpet.simulation.ring import Ring


class Flights(NamedTuple):
    """Photons at the start of their last straight path, which leaves the grid."""

    places: np.ndarray
    directions: np.ndarray
    energy: np.ndarray  # over 511 keV
    path: np.ndarray  # mm, up to there
    scatterings: np.ndarray


class ScatteringPhotons(Photons):
    """Every interaction is a Compton scattering, and a photon counts if it passes the ``window``.

    In tissue, that leaves out under 1% of the interactions at 511 keV. A photon in any direction
    may be scattered into the ring, so all directions are drawn.
    """

    def __init__(
        self,
        activity: np.ndarray,
        mu: np.ndarray,
        grid: Grid,
        ring: Ring,
        sigma: float,
        window: EnergyWindow,
    ) -> None:
        super().__init__(activity, mu, grid, ring, sigma)
        self._window, self.share = window, 1.0

    def counted(self, decays: int, rng: np.random.Generator) -> Counted:
        places, directions = self._places(decays, rng), isotropic(decays, rng)
        seen, a, path_a, scatterings_a = self._detected(places, directions, rng)
        both, b, path_b, scatterings_b = self._detected(places[:, seen], -directions[:, seen], rng)
        kept = self._ring.scanner.coincident(a[both], b)
        return Counted(
            np.column_stack([a[both], b])[kept],
            (path_a[both] - path_b)[kept] / 2,
            (scatterings_a[both] + scatterings_b)[kept],
        )

    def _detected(
        self, places: np.ndarray, directions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Which photons are detected, and their crystals, whole paths and scatterings."""
        ring, flights = self._ring, self.flights(places, directions, rng)
        middle, half, inside = ring.chords(flights.places, flights.directions)
        ends = flights.places + (middle + half) * flights.directions
        met = np.flatnonzero(inside & (np.abs(ends[2]) < ring.length / 2))
        crystals = ring.crystal_at(ends[:, met])
        chance = ring.scanner.efficiency[crystals] * self._window.acceptance(flights.energy[met])
        kept = rng.random(len(met)) < chance
        met = met[kept]
        return met, crystals[kept], (flights.path + middle + half)[met], flights.scatterings[met]

    def flights(
        self, places: np.ndarray, directions: np.ndarray, rng: np.random.Generator
    ) -> Flights:
        """Follow photons of 511 keV until they leave, or have too little energy to be counted."""
        count = places.shape[1]
        places, directions, flying = places.copy(), directions.copy(), np.arange(count)
        energy, path = np.ones(count, np.float32), np.zeros(count, np.float32)
        scatterings, relative = np.zeros(count, np.uint8), np.ones(count, np.float32)
        while len(flying):
            start, along = places[:, flying], directions[:, flying]
            # At a lower energy μ is higher by ``relative``, as if the path were that much longer.
            stretched = self._to_the_border(start, along) * relative
            gone = self._free_paths(start, along / relative, stretched, rng) / relative
            hit = np.isfinite(gone)
            flying, gone = flying[hit], gone[hit]
            places[:, flying] += gone * along[:, hit]
            path[flying] += gone
            scatterings[flying] += 1
            directions[:, flying], energy[flying] = scattered(along[:, hit], energy[flying], rng)
            flying = flying[energy[flying] > self._window.least_energy]
            relative = relative_cross_section(energy[flying]).astype(np.float32)
        return Flights(places, directions, energy, path, scatterings)

    def _to_the_border(self, places: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The distance after which a photon is beyond the grid for good."""
        ahead = np.abs(self._corner) - places * np.sign(directions)
        return (ahead / np.maximum(np.abs(directions), 1e-9)).min(0).clip(0)
