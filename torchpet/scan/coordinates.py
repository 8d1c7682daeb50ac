"""The lines of any geometry in 3-D, by their sinogram coordinates."""

from typing import NamedTuple

import numpy as np

from torchpet.grid import Grid
from torchpet.scan.geometry import Geometry, ParallelBeam
from torchpet.scan.oblique import ObliqueSinograms


class Coordinates(NamedTuple):
    """x = s cos φ - l sin φ, y = s sin φ + l cos φ and z = height + slope · l. They broadcast."""

    angle: np.ndarray
    s: np.ndarray
    slope: np.ndarray
    height: np.ndarray

    @classmethod
    def between(cls, first: np.ndarray, second: np.ndarray) -> "Coordinates":
        """Of lines on which l grows from the points ``first`` to ``second``."""
        (x, y, z), (dx, dy, dz) = (np.moveaxis(p, -1, 0) for p in (first, second - first))
        angle, slope = np.arctan2(-dx, dy), dz / np.maximum(np.hypot(dx, dy), 1e-6)
        cos, sin = np.cos(angle), np.sin(angle)
        return cls(angle, x * cos + y * sin, slope, z - slope * (y * cos - x * sin))

    @classmethod
    def of(cls, geometry: Geometry) -> "Coordinates":
        """They broadcast to the geometry's shape. Give a stack ``as_oblique``."""
        if isinstance(geometry, ObliqueSinograms):
            angle, s = (x[:, :, None, None, None] for x in (geometry.angles, geometry.positions))
            return cls(angle, s, geometry.slopes[:, :, None, None], geometry.heights[:, None])
        return cls.between(*geometry.lines())

    def half_chord(self, radius: float) -> np.ndarray:
        """The l at which each line meets a cylinder."""
        return np.sqrt(np.maximum(radius**2 - self.s**2, 0))

    def ends(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Where each line meets a cylinder, as x, y and z."""
        cos, sin, half = np.cos(self.angle), np.sin(self.angle), self.half_chord(radius)
        middle = np.stack([self.s * cos, self.s * sin, self.height], -1)
        along = half[..., None] * np.stack([-sin, cos, self.slope], -1)
        return middle - along, middle + along


def as_oblique(stack: ParallelBeam, grid: Grid) -> ObliqueSinograms:
    """The same lines as one level segment, in which the planes are the last axis."""
    heights = (np.arange(grid.shape[0]) - (grid.shape[0] - 1) / 2) * grid.plane_spacing
    return ObliqueSinograms(stack.angles, stack.bin_positions, np.zeros(1), heights)
