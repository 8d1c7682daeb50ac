"""A fitted sinogram, and how each error of the model would change its expected counts."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from torchpet.scan import Scan

_SMOOTHING = (0.02, 0.012)  # of the views and of the bins, which averages the efficiencies out
_LEAST_ATTENUATION = 0.3  # of ∫μ, or 3 cm of water: below it the factors show no body
_SOURCE = (1.15, 0.12, 0.45)  # beside the grid, in half widths: its place, depth and length
AIR = 0.05  # of ∫μ: a line with less is taken to miss the body
SIDES = {"right": (1, 0), "left": (-1, 0), "top": (0, 1), "bottom": (0, -1)}


class Sinogram:
    """Arrays are ``(plane, view, bin)``, with the views and bins in rising order."""

    def __init__(self, scan: Scan, mean: np.ndarray, background: np.ndarray, live: np.ndarray):
        self.scan = scan
        self.views, self.bins = np.argsort(scan.angles), np.argsort(scan.bin_positions)
        self.angles, self.s = scan.angles[self.views], scan.bin_positions[self.bins]
        self.spacing = float(np.median(np.diff(self.s)))
        self.live, self.counts = self.sorted(live), self.sorted(scan.counts)
        self.mean, self.background = (self.sorted(x).astype(float) for x in (mean, background))
        self.trues = (self.mean - self.background).clip(0)
        self.factors = self.sorted(np.ones(live.shape) if scan.factors is None else scan.factors)
        self.usable = (self.factors > 0) & (True if scan.mask is None else self.sorted(scan.mask))

    def sorted(self, values: np.ndarray) -> np.ndarray:
        planes = values.reshape(-1, len(self.views), len(self.bins))
        return planes.take(self.views, 1).take(self.bins, 2)

    def stored(self, values: np.ndarray) -> np.ndarray:
        """Back in the scan's own shape and order."""
        planes = values.take(np.argsort(self.views), 1).take(np.argsort(self.bins), 2)
        return planes.reshape(self.scan.counts.shape)

    @cached_property
    def attenuation(self) -> np.ndarray | None:
        """∫μ along each line, or None if there is no body to speak of."""
        if (mu := self.scan.mu_map) is None:
            depths = self._attenuation_in_the_factors()
        else:
            depths = self.sorted(mu.integrals(self.scan.geometry))
        return depths if np.average(depths, weights=self.trues) > _LEAST_ATTENUATION else None

    def _attenuation_in_the_factors(self) -> np.ndarray:
        """For a scan that came with its factors, and no μ-map."""
        widths = np.multiply(_SMOOTHING, self.live.shape[1:])
        logs = _smooth(np.log(np.where(self.usable, self.factors, 1)), self.usable, widths)
        depths = np.zeros(logs.shape)
        for depth, plane, usable in zip(depths, logs, self.usable, strict=True):
            if usable.any():
                depth[:] = np.quantile(plane[usable], 0.95) - plane
        return depths

    @cached_property
    def projection(self) -> np.ndarray:
        """The image's line integrals, with dead bins filled from their neighbours."""
        known = self.trues / np.where(self.live, self.factors, 1)
        if self.usable.all():
            return known
        return np.where(self.usable, known, _smooth(known, self.usable, (1, 1)))

    @cached_property
    def slope(self) -> np.ndarray:
        """The change in the trues if all lines moved by one unit of length."""
        return self.factors * _derivative(self.projection, self.s, 2)

    def directions(self) -> Iterator[tuple[str, np.ndarray]]:
        """For each error that applies, the change in the counts for a unit of its size."""
        angles, degree = self.angles[:, None], math.pi / 180
        if self.background.any():
            yield "background", self.background
        yield "centre", self.slope
        turn = _derivative(self.projection, self.angles, 1)
        yield "angles", self.factors * turn * (angles - angles.mean())
        if (depths := self.attenuation) is not None:
            yield "mu_rotation", self.trues * _derivative(depths, self.angles, 1) * degree
            yield "mu_scale", -self.trues * depths
        for side, (x, y) in SIDES.items():
            source = self.factors * self._beside(x, y)
            yield side, source * self.trues.sum() / max(source[self.usable].sum(), 1e-30)

    def shifts(self) -> list[np.ndarray]:
        """The changes if the μ-map moved by a unit of length in x, and in y."""
        assert self.attenuation is not None
        edge = self.trues * _derivative(self.attenuation, self.s, 2)
        return [edge * turn(self.angles[:, None]) for turn in (np.cos, np.sin)]

    def _beside(self, x: int, y: int) -> np.ndarray:
        """The line integrals of a Gaussian source that lies along one side of the grid."""
        grid, (place, depth, length) = self.scan.grid, _SOURCE
        up, across = (n * grid.pixel_size / 2 for n in grid.shape[-2:])
        cos, sin = across * np.cos(self.angles[:, None]), up * np.sin(self.angles[:, None])
        width = np.hypot(cos * (depth if x else length), sin * (depth if y else length))
        return np.exp(-(((self.s - place * (x * cos + y * sin)) / width) ** 2) / 2) / width


def _smooth(values: np.ndarray, known: np.ndarray, widths: np.ndarray | tuple) -> np.ndarray:
    total, share = (
        gaussian_filter(x, (0, *widths), mode="nearest") for x in (values * known, known * 1.0)
    )
    return total / share.clip(1e-12)


def _derivative(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """By central differences, and zero where places repeat."""
    steps = np.gradient(places).reshape(-1, *[1] * (2 - axis))
    return np.gradient(values, axis=axis) / np.where(steps > 0, steps, np.inf)
