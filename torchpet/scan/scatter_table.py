"""Scatter on a coarse set of lines, and its interpolation to any others.

The unit is that of the trues' attenuated line integral. So a line's efficiency, calibration and
exposure multiply its scatter as they do its trues, but its own attenuation does not.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchpet.grid import Grid
from torchpet.scan.coordinates import Coordinates, as_oblique
from torchpet.scan.geometry import Geometry, ParallelBeam
from torchpet.scan.oblique import ObliqueSinograms

#: The step of γ, where a line passes the axis at s = radius · sin γ.
FAN_STEP = 2 * math.pi / 128


@dataclass(frozen=True, eq=False)
class ScatterTable:
    """``values`` as (basis, view, γ, first end's z, second end's z, time of flight).

    The views divide half a turn from φ = 0, and γ is centred on 0. The ends lie on a cylinder of
    this ``radius``, evenly from z = ``low`` to ``high``. The times run from -radius to radius, and
    the values are per mm of them, unless there is only one. The scan has those in ``tof_window``.
    """

    values: np.ndarray
    radius: float
    low: float
    high: float
    tof_window: float = 0.0

    @cached_property
    def whole_turn(self) -> np.ndarray:
        """With the views of the other half turn, in which the same lines are reversed."""
        turned = self.values[:, :, ::-1, :, :, ::-1].swapaxes(3, 4)
        return np.concatenate([self.values, turned], 1)

    def on(self, geometry: Geometry, grid: Grid) -> np.ndarray:
        """As (basis, *bins). With time of flight, in each bin of it or else per mm."""
        if isinstance(geometry, ParallelBeam):
            found = self._on_sinograms(as_oblique(geometry, grid))
            return np.ascontiguousarray(np.moveaxis(found[:, :, :, 0, 0], -1, 1))
        if isinstance(geometry, ObliqueSinograms):
            return self._on_sinograms(geometry)
        (first, second), timing = geometry.lines(), geometry.arrays()
        lines = Coordinates.between(first, second)
        if "tof" not in timing:
            return self.at(lines)
        x, y, _ = np.moveaxis(first + second, -1, 0) / 2
        middle = y * np.cos(lines.angle) - x * np.sin(lines.angle)
        return self.at(lines, middle + timing["tof"]) * (timing["tof_bin"] or 1.0)

    def at(self, lines: Coordinates, tof: np.ndarray | None = None) -> np.ndarray:
        """As (basis, *lines): per mm at these offsets, or else summed over the time of flight."""
        from scipy.ndimage import map_coordinates

        table = self._for_lookup(tof is not None)
        places = [*self._across(lines.angle, lines.s), *self._along(lines)]
        places += [] if tof is None else [self._in_time(tof)]
        index = np.stack(np.broadcast_arrays(*places))
        table = table[..., 0] if tof is None else table
        return np.stack([map_coordinates(own, index, order=1, mode="nearest") for own in table])

    def _on_sinograms(self, lines: ObliqueSinograms) -> np.ndarray:
        """The same interpolation, axis by axis. The views share the weights along the axis."""
        table, (views, radials, segments, times, axials) = self._for_lookup(False), lines.shape
        if lines.tof is not None:
            by_time = _weights(self._in_time(lines.tof), self.values.shape[-1])
            table = self._for_lookup(True) @ (by_time.T * np.float32(lines.tof_bin or 1.0))
        bases, _, fan, rings = table.shape[:4]
        table = np.ascontiguousarray(table.transpose(1, 2, 0, 5, 3, 4))
        found = np.empty((bases, *lines.shape), np.float32)
        for radial in range(radials):
            s = lines.positions[:, radial]
            view, place = self._across(lines.angles[:, radial], s)
            v, g = np.minimum(view.astype(int), len(table) - 2), place.astype(int).clip(0, fan - 2)
            dv, dg = (x.astype(np.float32).reshape(-1, 1, 1, 1, 1) for x in (view - v, place - g))
            near, far = ((1 - dg) * table[u, g] + dg * table[u, g + 1] for u in (v, v + 1))
            across = ((1 - dv) * near + dv * far).reshape(-1, rings**2)
            column = Coordinates(view, s.mean(), lines.slopes[radial, :, None], lines.heights)
            first, second = (_weights(z.ravel(), rings) for z in self._along(column))
            along = (first[:, :, None] * second[:, None, :]).reshape(-1, rings**2)
            own = (across @ along.T).reshape(views, bases, times, segments, axials)
            found[:, :, radial] = own.transpose(1, 0, 3, 2, 4)
        return found

    def _for_lookup(self, is_timed: bool) -> np.ndarray:
        """A whole turn with its first view repeated. Without timing, summed over the window."""
        table, times = self.whole_turn, self.values.shape[-1]
        if times > 1 and not is_timed:
            offsets, step = np.linspace(-self.radius, self.radius, times, retstep=True)
            lengths = (self.tof_window / 2 - np.abs(offsets) + step / 2).clip(0, step)
            table = table @ lengths[:, None].astype(np.float32)
        return np.concatenate([table, table[:, :1]], 1)

    def _across(self, angle: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        views, fan = self.values.shape[1:3]
        place = np.arcsin(np.clip(s / self.radius, -1, 1)) / FAN_STEP + (fan - 1) / 2
        return angle % (2 * np.pi) * (views / np.pi), place.clip(0, fan - 1)

    def _along(self, lines: Coordinates) -> list[np.ndarray]:
        rise, last = lines.slope * lines.half_chord(self.radius), self.values.shape[3] - 1
        ends = (lines.height - rise, lines.height + rise)
        return [((z - self.low) / (self.high - self.low)).clip(0, 1) * last for z in ends]

    def _in_time(self, tof: np.ndarray) -> np.ndarray:
        return (tof / (2 * self.radius) + 0.5).clip(0, 1) * (self.values.shape[-1] - 1)


def _weights(places: np.ndarray, count: int) -> np.ndarray:
    """The matrix that interpolates linearly between so many values."""
    return np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0).astype(np.float32)
