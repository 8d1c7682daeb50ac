"""The study's own subjects, drawn on a grid four times finer than the scan's along every axis.

They share no shape with the built-in phantoms, on which the model's constants are fitted.
"""

import numpy as np
from scipy.ndimage import map_coordinates

from torchpet import Grid
from torchpet.simulation.canvas import BONE, LUNG, WATER

FINE = 4
REFERENCE = 1
"""The label of every subject's reference region."""

_MARGIN = 2 * FINE  # fine planes beyond each end of a volume, whose activity spills into it


def smooth_field(rng: np.random.Generator, axes: list[np.ndarray], length: float) -> np.ndarray:
    """White noise smoothed by a Gaussian with an sd of ``length``, at unit variance."""
    bumps = []
    for axis in axes:
        centres = np.arange(axis[0] - 3 * length, axis[-1] + 3 * length, length)
        weights = np.exp(-(((axis[:, None] - centres) / length) ** 2) / 2)
        bumps.append(weights / np.linalg.norm(weights, axis=1, keepdims=True))
    field = rng.normal(size=[weights.shape[1] for weights in bumps])
    for weights in bumps:
        field = np.tensordot(field, weights, (0, 1))
    return field


def fine_axes(grid: Grid, margin: int = 0) -> list[np.ndarray]:
    """The fine points' positions along each axis, with ``margin`` more planes at each end."""
    sizes = FINE * np.array(grid.shape)
    sizes[:-2] += 2 * margin
    return [
        (np.arange(n) - (n - 1) / 2) * h / FINE for n, h in zip(sizes, grid.spacing, strict=True)
    ]


def in_view(fine: np.ndarray) -> np.ndarray:
    """A subject's array without the planes beyond the scan's ends."""
    return fine[_MARGIN:-_MARGIN] if fine.ndim == 3 else fine


class Subject:
    """A ``kind`` of body that fills the grid: tissues with levels and texture, and labels.

    ``x``, ``y`` and ``z`` are in halves of the field of view, and other lengths are in mm.
    """

    def __init__(self, kind: str, grid: Grid, seed: int):
        self.grid, self.rng = grid, np.random.default_rng(seed)
        self.axes = fine_axes(grid, _MARGIN)
        self.half = grid.shape[-1] * grid.pixel_size / 2
        self.mm = np.meshgrid(*self.axes, indexing="ij", sparse=True)
        *z, y, x = (axis / self.half for axis in self.mm)
        self.x, self.y = x + 0.02 * self.field(0.2 * self.half), y + 0.02 * self.field(20)
        self.z = z[0] if z else 0.0
        self.tissue = np.zeros(self.x.shape, np.int16)
        self.labels = np.zeros(self.x.shape, np.int16)
        self.mu = np.zeros(self.x.shape)
        self.levels = [0.0]
        KINDS[kind](self)

        count = len(self.levels)
        fields = [self.field(length) for length in (6, 9, 12, 18)]
        texture = np.choose(self.rng.integers(len(fields), size=count)[self.tissue], fields)
        self.texture = np.exp(self.rng.uniform(0.05, 0.15, count)[self.tissue] * texture)
        self.changes = np.exp(self.rng.normal(0, 0.25, count) * (self.rng.random(count) < 0.7))

    def activity(self, visit: int) -> np.ndarray:
        """At visit 1, about 70% of the tissues have another level than at visit 0."""
        return (self.levels * self.changes**visit)[self.tissue] * self.texture

    def field(self, length: float) -> np.ndarray:
        return smooth_field(self.rng, self.axes, length)

    def oval(self, x: float, y: float, a: float, b: float, c: float = np.inf) -> np.ndarray:
        """Inside an ellipsoid, which the warp of the coordinates makes uneven."""
        return ((self.x - x) / a) ** 2 + ((self.y - y) / b) ** 2 + (self.z / c) ** 2 < 1

    def paint(self, where: np.ndarray, level: float, label: bool = True, mu: float = WATER) -> None:
        """Cover what is there with a new tissue, at about ``level``."""
        self.tissue[where], self.mu[where] = len(self.levels), mu
        self.labels[where] = self.labels.max() + 1 if label else 0
        self.levels.append(level * np.exp(self.rng.normal(0, 0.15)))

    def lesions(self, room: np.ndarray, count: int) -> None:
        """Lesions of 8 to 30 mm, apart. Of every five, one has no contrast and one is cold."""
        room, free = room.copy(), room.copy()
        if room.ndim == 3:
            room[: _MARGIN + FINE] = room[-_MARGIN - FINE :] = False
        diameters = np.sort(np.exp(self.rng.uniform(np.log(8), np.log(30), count)))[::-1]
        for diameter, turn in zip(diameters, self.rng.permutation(count), strict=True):
            places = np.argwhere(room)
            for centre in self.rng.permutation(places)[:50]:
                offsets = (
                    a - axis[i] for a, axis, i in zip(self.mm, self.axes, centre, strict=True)
                )
                distance = np.sqrt(sum(offset**2 for offset in offsets))
                if free[distance < 0.6 * diameter].all():
                    break
            else:
                continue
            ragged = np.exp(0.25 * self.field(diameter / 5)) if turn % 2 else 1
            where = free & (distance < ragged * diameter / 2)
            if turn % 5 == 1:
                self.labels[where] = self.labels.max() + 1
            else:
                contrast = 0.4 if turn % 5 == 4 else self.rng.uniform(1.8, 6)
                self.paint(where, contrast * self.levels[self.tissue[tuple(centre)]])
            free &= distance > 0.6 * diameter + 3
            room &= free


def head(s: Subject) -> None:
    """White matter (the reference), a folded cortex in parcels, nuclei and ventricles."""
    depth = 0.72 * s.half * (1 - np.sqrt((s.x / 0.68) ** 2 + (s.y / 0.8) ** 2 + (s.z / 0.75) ** 2))
    s.paint(depth > -0.11 * s.half, 0.6, label=False)
    s.paint(depth > -0.07 * s.half, 0.15, label=False, mu=BONE)
    folds = s.field(7)
    slope = np.sqrt(sum(part**2 for part in np.gradient(folds, *s.axes)))
    to_sulcus = np.hypot(folds / slope, np.maximum(depth - 0.18 * s.half, 0))
    to_fluid = np.minimum(depth, to_sulcus)
    s.paint(depth > -0.02 * s.half, 0.15, label=False)
    s.paint(to_fluid > 4.5, 1.2)
    cortex = (to_fluid > 0.6) & (to_fluid <= 4.5)
    parcels = 20 if depth.ndim == 2 else 12
    turn = (np.arctan2(s.x, s.y) + 0.06 * s.field(8) + s.z) / (2 * np.pi)
    parcel = np.floor(turn * parcels) % parcels
    for number in range(parcels):
        s.paint(cortex & (parcel == number), s.rng.uniform(2.5, 5.5))
    for side in (-1, 1):
        s.paint(s.oval(side * 0.3, -0.04, 0.06, 0.16, 0.2), 5.5)
        s.paint(s.oval(side * 0.21, -0.01, 0.03, 0.08, 0.12), 2.5)
        s.paint(s.oval(side * 0.11, 0.2, 0.085, 0.12, 0.16), 4.0)
        s.paint(s.oval(side * 0.16, -0.27, 0.055, 0.09, 0.18), 5.0)
        s.paint(s.oval(side * 0.06, -0.2, 0.045, 0.17, 0.3), 0.3)


def abdomen(s: Subject) -> None:
    """The liver (the reference) and other organs, all labelled, and lesions; not fat or muscle."""
    s.paint(s.oval(0, 0, 0.92, 0.7), 0.35, label=False)
    s.paint(inner := s.oval(0, 0, 0.84, 0.62), 0.8, label=False)
    s.paint(inner & s.oval(-0.45, -0.14, 0.34, 0.38, 0.6), 2.4)
    s.paint(inner & s.oval(0.63, 0.1, 0.13, 0.24, 0.4), 1.9)
    s.paint(s.oval(0.33, -0.3, 0.2, 0.16, 0.3), 2.8)
    s.paint(s.oval(0.33, -0.3, 0.14, 0.1, 0.2), 0.4)
    s.paint(s.oval(0.17, -0.02, 0.22, 0.06, 0.15), 1.6)
    s.paint(s.oval(0.06, 0.16, 0.07, 0.07), 1.8)
    s.paint(s.oval(0, 0.38, 0.14, 0.13), 1.7, mu=BONE)
    for side in (-1, 1):
        s.paint(s.oval(side * 0.35, 0.36, 0.14, 0.16, 0.4), 4.0)
        s.paint(s.oval(side * 0.31, 0.33, 0.055, 0.07, 0.15), 9.0)
    s.lesions(inner & (s.labels <= REFERENCE), 6)


def torso(s: Subject) -> None:
    """Organs with no labels. Only lesions have them, and a reference sphere in the liver."""
    s.paint(s.oval(0, 0, 0.93, 0.72), 0.4, label=False)
    s.paint(inner := s.oval(0, 0, 0.86, 0.65), 0.9, label=False)
    for side in (-1, 1):
        s.paint(s.oval(side * 0.45, 0.04, 0.32, 0.47, 0.9), 0.4, label=False, mu=LUNG)
    s.paint(s.oval(-0.42, -0.1, 0.28, 0.3, 0.4), 2.3, label=False)
    s.paint(s.oval(0.16, -0.27, 0.25, 0.22, 0.4), 4.5, label=False)
    s.paint(s.oval(0.15, -0.26, 0.16, 0.13, 0.3), 1.6, label=False)
    s.paint(s.oval(0, 0.44, 0.12, 0.12), 1.8, label=False, mu=BONE)
    s.labels[s.oval(-0.45, -0.14, 0.12, 0.12, 0.12)] = REFERENCE
    s.lesions(inner & (s.labels == 0), 12 if inner.ndim == 2 else 8)


KINDS = {"head": head, "abdomen": abdomen, "torso": torso}


def displaced(labels: np.ndarray, grid: Grid, rms: float, rng: np.random.Generator) -> np.ndarray:
    """Labels moved by a smooth field, each component of which has this rms where they lie."""
    length, where = rng.uniform(4, 8) * grid.pixel_size, np.indices(labels.shape, float)
    for index, spacing in zip(where, grid.spacing, strict=True):
        shift = smooth_field(rng, fine_axes(grid), length)
        index += shift * rms / np.sqrt(np.mean(shift[labels > 0] ** 2)) * FINE / spacing
    return map_coordinates(labels, where, order=0, mode="nearest")
