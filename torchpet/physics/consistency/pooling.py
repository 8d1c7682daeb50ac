"""Any scan as one coarse stack of sinograms, to hold a mu-map against."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchpet.physics.consistency.oblique import some_lines
from torchpet.scan import Scan
from torchpet.scan.oblique import ObliqueSinograms
from torchpet.scan.pools import Sample

_VIEWS, _BINS = 24, 64  # at most, in half a turn
_COUNTS_PER_CELL = 15
_OF_LINES = (4, 16, 48)  # slabs, views and bins
_MOST_LINES, _LONG = 300_000, 2000.0  # of each kind; mm, more than any scanner's radius

OfLines = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Sums(NamedTuple):
    """By slab, view and bin: counts less background, their variance, and unattenuated factors."""

    net: np.ndarray
    variance: np.ndarray
    factors: np.ndarray


class Pooled(NamedTuple):
    """The sums over all lines and over those ``beside`` the map, and each slab's ends in z."""

    every: Sums
    beside: Sums
    angles: np.ndarray
    positions: np.ndarray
    borders: np.ndarray


def pool_planes(
    bins: dict[str, np.ndarray],
    angles: np.ndarray,
    positions: np.ndarray,
    spacing: float,
    beside: np.ndarray,
) -> Pooled:
    """From the counts of sinograms, and any mask, background and factors."""
    shape = bins["counts"].reshape(-1, len(angles), len(positions)).shape
    views = min(shape[1], _VIEWS * max(math.ceil(np.ptp(angles) / np.pi - 0.01), 1))
    columns = min(shape[2], _BINS)
    slabs = int(np.clip(bins["counts"].sum() / (views * columns * _COUNTS_PER_CELL), 1, shape[0]))
    borders = [
        np.arange(n + 1) * m // n for n, m in zip((slabs, views, columns), shape, strict=True)
    ]
    by_angle, by_position = np.argsort(angles), np.argsort(positions)

    def pooled(values: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, bins["counts"].shape).reshape(shape)
        values = np.add.reduceat(values, borders[0][:-1], 0)[:, by_angle][..., by_position]
        return np.add.reduceat(np.add.reduceat(values, borders[1][:-1], 1), borders[2][:-1], 2)

    def sums(which: np.ndarray) -> Sums:
        counts = pooled(bins["counts"] * which)
        background = pooled(bins.get("background", 0.0) * which)
        return Sums(counts - background, counts, pooled(bins.get("factors", 1.0) * which))

    def middles(values: np.ndarray, axis: int) -> np.ndarray:
        return np.add.reduceat(np.sort(values), borders[axis][:-1]) / np.diff(borders[axis])

    live = np.logical_and(bins.get("mask", True), bins.get("factors", 1.0) > 0)
    ends = (borders[0] - shape[0] / 2) * spacing
    return Pooled(sums(live), sums(live & beside), middles(angles, 1), middles(positions, 2), ends)


def pool_lines(scan: Scan, sample: np.ndarray | None, survival: OfLines, beside: OfLines) -> Pooled:
    """From a share of the counts, and from the ``sample`` of all lines that a list needs."""
    counted, stride = _share(scan)
    if sample is None:
        first, second, counts, own, background = counted
        lines = Sample(first, second, own, background, np.full(len(counts), 1 / stride))
    else:
        lines = Sample.of(sample.astype(float))
    grid, ends = scan.grid, _lengthened(lines.first, lines.second)
    shape = (min(_OF_LINES[0], grid.shape[0]) if len(grid.shape) == 3 else 1, *_OF_LINES[1:])
    height = grid.shape[0] * grid.plane_spacing if len(grid.shape) == 3 else np.inf
    reach = np.abs(_coordinates(*ends)[2]).max(initial=0) + 1e-3
    factors = lines.factors / np.maximum(survival(*ends), 1e-30) / lines.chance

    def pooling(first: np.ndarray, second: np.ndarray) -> Callable[..., np.ndarray]:
        z, angle, s = _coordinates(first, second)
        places = (z / height + 0.5, angle / np.pi, s / (2 * reach) + 0.5)
        index = [(x * n).astype(np.int64) for x, n in zip(places, shape, strict=True)]
        cells, misses = np.ravel_multi_index(index, shape, mode="clip"), beside(first, second)
        inside = (np.abs(s) < reach) & (np.abs(z) <= height / 2)
        return lambda values, only_beside: np.bincount(
            cells, values * inside * (misses | (not only_beside)), math.prod(shape)
        ).reshape(shape)

    of_counts, of_lines = pooling(*_lengthened(*counted[:2])), pooling(*ends)

    def sums(only_beside: bool) -> Sums:
        counts, total = of_counts(counted[2] * stride, only_beside), of_lines(factors, only_beside)
        chance = of_lines(factors**2 * (1 - lines.chance), only_beside) / (total**2 + 1e-300)
        net = counts - of_lines(lines.background / lines.chance, only_beside)
        return Sums(net, stride * counts + chance * counts**2, total)

    angles, positions = ((np.arange(n) + 0.5) / n for n in shape[1:])
    borders = np.linspace(-0.5, 0.5, shape[0] + 1) * min(height, 1e9)
    return Pooled(sums(False), sums(True), np.pi * angles, reach * (2 * positions - 1), borders)


def _share(scan: Scan) -> tuple[list[np.ndarray], int]:
    """The ends, counts, factors and background of one bin in so many."""
    if isinstance(scan.geometry, ObliqueSinograms):
        return some_lines(scan, scan.geometry, _MOST_LINES)
    stride, parts = 1 + scan.counts.size // _MOST_LINES, []
    random = np.random.default_rng(0)
    for piece in scan.pieces():
        kept = np.flatnonzero(random.random(piece.counts.size) * stride < 1)
        live = np.ones(piece.counts.shape) if piece.mask is None else piece.mask
        factors = live if piece.factors is None else piece.factors * live
        data = (piece.counts, factors, 0 if piece.background is None else piece.background)
        ends = [x.reshape(-1, x.shape[-1])[kept] for x in piece.geometry.lines()]
        parts.append([*ends, *((x * (factors > 0)).ravel()[kept] for x in data)])
    return [np.concatenate(column) for column in zip(*parts, strict=True)], stride


def _lengthened(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lines that pass right through the map: a sample's may have been cut short."""
    middle, along = (first + second) / 2, second - first
    along = along * _LONG / np.maximum(np.linalg.norm(along, axis=-1, keepdims=True), 1e-9)
    return middle - along, middle + along


def _coordinates(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each line's z, angle and s."""
    middle, along = (first + second) / 2, second - first
    angle = np.arctan2(along[:, 0], -along[:, 1]) % np.pi
    s = middle[:, 0] * np.cos(angle) + middle[:, 1] * np.sin(angle)
    return middle[:, 2] if middle.shape[1] == 3 else np.zeros_like(s), angle, s
