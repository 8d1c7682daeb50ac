"""Following pairs of photons from their decay to the crystals, with no projector."""

import math
from typing import NamedTuple

import numpy as np

from torchpet.grid import Grid
from torchpet.simulation.compton import isotropic
from torchpet.simulation.ring import LEAST_ANGLE, Ring

_FARTHEST_BLUR = 5  # sd


class Counted(NamedTuple):
    """Coincidences: their crystals, their true ``tof``, and how often their photons scattered."""

    pairs: np.ndarray
    tof: np.ndarray
    scatterings: np.ndarray


class Photons:
    """Decays of an ``activity`` that fills the grid, in cells finer than its voxels.

    ``mu`` has the same cells. ``sigma`` is the sd of a blur of each decay's place. Only directions
    that could meet the ring twice are drawn, and they are the ``share`` of all. A photon that
    interacts is lost.
    """

    def __init__(
        self, activity: np.ndarray, mu: np.ndarray | None, grid: Grid, ring: Ring, sigma: float
    ) -> None:
        self._ring, self._sigma, self._shape = ring, sigma, activity.shape
        self._active = np.flatnonzero(activity)
        self._cumulative = np.cumsum(activity.ravel()[self._active], dtype=np.float64)
        self._mu: np.ndarray | None = None if mu is None else np.pad(mu, 1)
        self._densest = 0.0 if mu is None else float(mu.max())
        # These three are columns of x, y and z.
        self._cells = np.array(activity.shape[::-1], np.float32)[:, None]
        extent = np.multiply(grid.shape, grid.spacing)[::-1] * [1, -1, 1]
        self._cell = extent.astype(np.float32)[:, None] / self._cells
        self._corner = -self._cell * self._cells / 2

        rows, columns = np.nonzero(activity.any(axis=0))
        x, y = self._corner[:2] + self._cell[:2] * (np.stack([columns, rows]) + 0.5)
        outermost = np.hypot(x, y).max() + np.abs(self._cell[:2]).max() + _FARTHEST_BLUR * sigma
        outermost = min(float(outermost), ring.radius * math.cos(LEAST_ANGLE / 2))
        shortest = 2 * math.sqrt(ring.radius**2 - outermost**2)
        self.share = ring.length / math.hypot(ring.length, shortest)

    def counted(self, decays: int, rng: np.random.Generator) -> Counted:
        pairs, tof = self.follow(decays, rng)
        return Counted(pairs, tof, np.zeros(len(tof), np.uint8))

    def follow(self, decays: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The crystals of the pairs that are counted unscattered, and each one's true ``tof``."""
        ring = self._ring
        places, directions = self._places(decays, rng), isotropic(decays, rng, self.share)
        middle, half, inside = ring.chords(places, directions)
        highest = np.abs(places[2] + middle * directions[2]) + half * np.abs(directions[2])
        met = np.flatnonzero(inside & (highest < ring.length / 2))
        directions, middle, half = directions[:, met], middle[met], half[met]
        first = places[:, met] + (middle - half) * directions
        a, b = ring.crystal_at(first), ring.crystal_at(first + 2 * half * directions)
        efficiency = ring.scanner.efficiency
        counted = rng.random(len(a)) < efficiency[a] * efficiency[b]
        counted &= ring.scanner.coincident(a, b)
        counted &= np.isinf(self._free_paths(first, directions, 2 * half * counted, rng))
        return np.column_stack([a, b])[counted], -middle[counted]

    def _places(self, count: int, rng: np.random.Generator) -> np.ndarray:
        marks = np.sort(rng.random(count)) * self._cumulative[-1]  # sorted, for the cache's sake
        cells = np.unravel_index(self._active[self._cumulative.searchsorted(marks)], self._shape)
        within = rng.random((3, count), np.float32)
        places = self._corner + self._cell * (np.array(cells[::-1], np.float32) + within)
        if self._sigma:
            places += self._sigma * rng.standard_normal((3, count), np.float32)
        return places

    def _free_paths(
        self, first: np.ndarray, along: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The distance to each photon's first interaction, or infinity if it is beyond its length.

        This is Woodcock's tracking: steps as in the densest tissue, each real with chance μ/μ_max.
        """
        paths = np.full(len(lengths), np.inf, np.float32)
        if self._mu is None or not self._densest:
            return paths
        first, along = (first - self._corner) / self._cell + 1, along / self._cell
        flying = np.flatnonzero(lengths)
        gone = np.zeros(len(flying), np.float32)
        while len(flying):
            gone += rng.standard_exponential(len(flying), np.float32) / self._densest
            x, y, z = (first[:, flying] + gone * along[:, flying]).astype(np.int32)
            mu = self._mu.take(np.ravel_multi_index((z, y, x), self._mu.shape, mode="clip"))
            inside = gone < lengths[flying]
            hit = inside & (rng.random(len(flying), np.float32) * self._densest < mu)
            paths[flying[hit]] = gone[hit]
            flying, gone = flying[inside & ~hit], gone[inside & ~hit]
        return paths
