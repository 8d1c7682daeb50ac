"""Any scan as a few thousand pools of lines, which is all that its scatter is estimated from."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchpet.ranks.place import Readers
from torchpet.scan import Geometry, Lines, ObliqueSinograms, ParallelBeam, Scan
from torchpet.scan.coordinates import Coordinates, as_oblique
from torchpet.scan.mu_map import MuMap
from torchpet.scan.pools import Sample, reach
from torchpet.scan.scatter import depths

VIEWS, RADIALS, _SLOPES = 16, 32, 5
_GRAZING = 0.05  # of a voxel: a line with less than this within the outline passes beside it


class Extent(NamedTuple):
    """Of the lines that come within ``reach`` of the axis, on a ring of this ``radius``."""

    radius: float
    reach: float
    steepest: float
    #: The least and the greatest z: of the lines' middles, and of their ends.
    heights: tuple[float, float]
    ends: tuple[float, float]


class Sums(NamedTuple):
    """Over a pool's lines. The ``norm`` is the factors without their attenuation."""

    prompts: np.ndarray
    randoms: np.ndarray
    norm: np.ndarray


class Pools(NamedTuple):
    """As (beside the body or not, view, radial, slope, height).

    Attenuation varies within a pool, and with the activity. So the sums are also made ``corrected``
    for it, line by line. The corrected trues are then the plain norm times the line integral.
    """

    plain: Sums
    corrected: Sums
    centroids: Coordinates


class _Part(NamedTuple):
    """Lines, with their sums over the time of flight. A list has counts and factors apart."""

    geometry: Geometry
    prompts: np.ndarray | None
    randoms: np.ndarray | None
    factors: np.ndarray | None


def extent_of(scan: Scan, radius: float) -> Extent:
    part = next(_parts(scan))
    lines, live = Coordinates.of(part.geometry), np.asarray(part.factors) > 0
    live &= np.abs(lines.s) < min(reach(scan.grid), radius)

    def limits(values: np.ndarray) -> tuple[float, float]:
        every = np.broadcast_to(values, live.shape)
        return every.min(where=live, initial=np.inf), every.max(where=live, initial=-np.inf)

    rise = np.abs(lines.slope) * lines.half_chord(radius)
    low, high = limits(lines.height)
    ends = limits(lines.height - rise)[0], limits(lines.height + rise)[1]
    furthest, steepest = (limits(np.abs(x))[1] + 1e-6 for x in (lines.s, lines.slope))
    return Extent(radius, furthest, steepest, (low, high), ends)


def pooled(scan: Scan, extent: Extent, outline: MuMap, planes: int, ranks: Readers) -> Pools:
    """A list's counts are summed over the ``ranks``, each of which has the whole sample."""
    assert scan.mu_map is not None
    shape = (2, VIEWS, RADIALS, _SLOPES, planes)
    sums, size = np.zeros((10, math.prod(shape))), math.prod(shape)
    for geometry, prompts, randoms, factors in _parts(scan):
        lines = _within_half_a_turn(Coordinates.of(geometry))
        beside = depths(outline, geometry, extent.radius) < _GRAZING * outline.grid.pixel_size
        gain = np.exp(depths(scan.mu_map, geometry, extent.radius))
        pool = _pool_of(lines, extent, shape) + beside * (size // 2)
        pool = np.where(np.abs(lines.s) < extent.reach, pool, size).ravel()
        norm = None if factors is None else factors * gain
        terms = [(x, by) for by in (1.0, gain) for x in (prompts, randoms, norm)]
        for row, (x, by) in enumerate([*terms, *((norm, place) for place in lines)]):
            if x is not None:
                sums[row] += np.bincount(pool, (x * by).ravel(), size + 1)[:size]
    sums[[0, 3]] = ranks.sum(sums[[0, 3]])
    sums[6:] /= np.maximum(sums[2], 1e-300)
    rows = list(sums.reshape(-1, *shape))
    return Pools(Sums(*rows[:3]), Sums(*rows[3:6]), Coordinates(*rows[6:]))


def _parts(scan: Scan) -> Iterator[_Part]:
    """The first has the factors of all lines, or of a sample that stands for them."""
    if scan.sensitivity is not None:
        sample = Sample.of(np.asarray(scan.sample, float))
        every = Lines(sample.first, sample.second)
        yield _Part(every, None, sample.background / sample.chance, sample.factors / sample.chance)
        for piece in scan.pieces():
            yield _Part(piece.geometry, piece.counts * (np.asarray(piece.factors) > 0), None, None)
        return
    factors = np.asarray(scan.factors)
    live = factors > 0 if scan.mask is None else (factors > 0) & scan.mask
    lines = scan.geometry

    def summed(values: np.ndarray) -> np.ndarray:
        if isinstance(scan.geometry, ParallelBeam):
            return np.moveaxis(values * live, 0, -1)[:, :, None, None]
        return values.sum(3, where=live, keepdims=True)

    if isinstance(lines, ParallelBeam):
        lines = as_oblique(lines, scan.grid)
    assert isinstance(lines, ObliqueSinograms)
    randoms = None if scan.background is None else summed(scan.background)
    yield _Part(lines, summed(scan.counts), randoms, summed(factors) / lines.shape[3])


def _within_half_a_turn(lines: Coordinates) -> Coordinates:
    turns, angle = np.divmod(lines.angle, np.pi)
    sign = 1 - 2 * (turns % 2)
    return Coordinates(angle, sign * lines.s, sign * lines.slope, lines.height)


def _pool_of(lines: Coordinates, extent: Extent, shape: tuple[int, ...]) -> np.ndarray:
    (low, high), pool = extent.heights, np.zeros((), int)
    places = (
        lines.angle / np.pi,
        lines.s / (2 * extent.reach) + 0.5,
        lines.slope / (2 * extent.steepest) + 0.5,
        (lines.height - low) / (high - low),
    )
    for place, count in zip(places, shape[1:], strict=True):
        # The offset keeps the exact places of a regular scanner off the pools' borders.
        pool = pool * count + (place * count + 1e-3).astype(int).clip(0, count - 1)
    return pool
