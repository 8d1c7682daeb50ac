"""A simulated scanner: rings of crystals that tile a cylinder round a grid."""

import math

import numpy as np

from torchpet.grid import Grid
from torchpet.scan.scanner import Scanner

LEAST_ANGLE = math.pi / 3  # which leaves out only lines that graze the grid's corners
_RADIUS = 0.8  # of the grid's width, so that its corners lie inside
_LEAST_AROUND = 32  # crystals, each then nearly flat
_EFFICIENCIES = (0.8, 1.0)
_SINGLES_RIPPLE = 0.2  # round the ring, so that the randoms are not just the efficiencies'


class Ring:
    """One ring for each plane, with crystals about a pixel wide. A grid always gets the same."""

    def __init__(self, grid: Grid) -> None:
        self.rings, self.radius = grid.shape[0], _RADIUS * max(grid.shape[1:]) * grid.pixel_size
        self.length = self.rings * grid.plane_spacing
        self.around = max(round(2 * math.pi * self.radius / grid.pixel_size), _LEAST_AROUND)
        ring, place = np.divmod(np.arange(self.rings * self.around), self.around)
        angle = (place + 0.5) * 2 * np.pi / self.around - np.pi
        z = (ring + 0.5) * grid.plane_spacing - self.length / 2
        crystals = np.column_stack([self.radius * np.cos(angle), self.radius * np.sin(angle), z])
        efficiency = np.random.default_rng(0).uniform(*_EFFICIENCIES, len(crystals))
        area = 2 * math.pi * self.radius / self.around * grid.plane_spacing
        self.scanner = Scanner(crystals, efficiency, area, LEAST_ANGLE)
        #: Each crystal's rate of single photons, at most 1.
        self.singles = efficiency * (1 + _SINGLES_RIPPLE * np.sin(angle)) / (1 + _SINGLES_RIPPLE)

    def chords(self, places: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, ...]:
        """How far ahead the middle of each line's chord is, and half the chord's length.

        The third array is whether the place is within the cylinder, without which they are void.
        """
        flat = np.maximum((directions[:2] ** 2).sum(0), 1e-12)
        middle = -(places[:2] * directions[:2]).sum(0) / flat
        room = (self.radius**2 - (places[:2] ** 2).sum(0)) / flat
        return middle, np.sqrt(np.maximum(middle**2 + room, 0)), room > 0

    def crystal_at(self, points: np.ndarray) -> np.ndarray:
        """For ``(3, n)`` points on the cylinder."""
        place = (np.arctan2(points[1], points[0]) / (2 * np.pi) + 0.5) * self.around
        ring = (points[2] / self.length + 0.5) * self.rings
        ring = ring.astype(np.int32).clip(0, self.rings - 1)
        return ring * self.around + place.astype(np.int32) % self.around

    def randoms(self, trials: int, rng: np.random.Generator) -> np.ndarray:
        """Pairs of unrelated singles, from some of the ``trials``."""
        a, b = rng.integers(len(self.singles), size=(2, trials), dtype=np.int32)
        counted = rng.random(trials) < self.singles[a] * self.singles[b]
        return np.column_stack([a, b])[counted & self.scanner.coincident(a, b)]
