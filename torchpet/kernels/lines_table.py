"""Lines as Joseph's steps through a grid: clipped to it, and sorted so that neighbours follow.

A line steps along its major axis, the one on which it is longest. Each step interpolates between
the nearest voxels on the other two, u and v. A 2-D grid is one plane, and its v is unused.
"""

import math
from typing import NamedTuple

import numpy as np

_MINOR = np.array([[2, 1], [2, 0], [1, 0]])  # u and v, for each major axis
_CHUNK = 2**14  # lines prepared at a time, whose temporary arrays stay in the cache
_PLACE_BITS = 7  # for each of four coordinates, which with the axis fill half a 64-bit key
_SPREAD_BITS = np.array([int(f"{n:b}", 16) for n in range(2**_PLACE_BITS)])  # bit i to bit 4i
_REACH = 3.5  # sd of the time of flight, beyond which lie 5 events in 10,000
PATH = 6  # columns of ``Steps.paths``
_MISSES = 3  # sorts after every axis


class Box:
    """The grid with a border of zeros, so that no index needs a test."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.flat = len(shape) == 2
        self.sizes = np.array((1, *shape)[-3:])
        # Odd sides keep a line's voxels from falling in the same few sets of the cache.
        self.shape = tuple((n + 2) | 1 for n in shape)
        self.voxels = math.prod(self.shape)
        self.inside = tuple(slice(1, n + 1) for n in shape)
        strides = np.array([0 if self.flat else math.prod(self.shape[1:]), self.shape[-1], 1])
        #: For each major axis: its stride, those of u and v, and the sizes of u and v.
        self.axes = np.column_stack([strides, strides[_MINOR], self.sizes[_MINOR]])


class Steps(NamedTuple):
    """A row for each line. Indices and positions are the box's, in voxels."""

    bins: np.ndarray  # int32: the line's place in the caller's order
    ranges: np.ndarray  # int16: the major axis, the first step's index on it, the number of steps
    # float32: u and v at the first step, their slopes, a step's length in mm, and how far the
    # first step lies from where the time of flight points
    paths: np.ndarray


class Flight(NamedTuple):
    """Time of flight, in mm: a Gaussian about an offset from each line's midpoint.

    An offset is positive toward the second end. With a ``bin`` the Gaussian is integrated over
    that width, and with none it is a density.
    """

    offsets: np.ndarray
    sigma: float
    bin: float


def sorted_steps(
    box: Box,
    spacing: tuple[float, ...],
    first: np.ndarray,
    second: np.ndarray,
    flight: Flight | None = None,
) -> Steps:
    """The steps of the lines between the ``(lines, 2 or 3)`` points ``first`` and ``second``."""
    lines = len(first)
    ranges, paths = np.empty((lines, 3), np.int16), np.empty((lines, PATH), np.float32)
    reach = math.inf if flight is None else _REACH * flight.sigma + flight.bin / 2
    keys = np.arange(lines, dtype=np.int64)
    voxel = np.array((1.0, *spacing)[-3:])
    for start in range(0, lines, _CHUNK):
        part = slice(start, start + _CHUNK)
        a, b = (_along_axes(points[part], box.flat) for points in (first, second))
        offsets = 0.0 if flight is None else flight.offsets.ravel()[part]
        ranges[part], paths[part] = _clipped(box, voxel, a, b, offsets, reach)
        keys[part] |= _places(box, ranges[part], paths[part]) << 32
    keys.sort()
    bins = keys.astype(np.int32)  # the lower half
    return Steps(bins, ranges.take(bins, axis=0), paths.take(bins, axis=0))


def _along_axes(points: np.ndarray, flat: bool) -> np.ndarray:
    """x, y[, z] as ``(3, lines)`` distances along the plane, row and column axes."""
    z = np.zeros(len(points)) if flat else points[:, 2]
    x, y = points[:, :2].T.astype(np.float64)
    return np.stack([z, -y, x])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _clipped(
    box: Box,
    voxel: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    offsets: np.ndarray | float,
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    """``Steps.ranges`` and ``Steps.paths``: the steps between the ends that can touch the grid."""
    span = np.abs(second - first)
    axis = np.where(span[0] > span[1:].max(axis=0), 0, np.where(span[1] >= span[2], 1, 2))
    turn = np.vstack([axis, _MINOR[axis].T])
    sizes, centre = box.sizes[turn], (box.sizes[:, None] + 1) / 2
    a, b = (np.take_along_axis(end / voxel[:, None] + centre, turn, 0) for end in (first, second))
    slope = (b[1:] - a[1:]) / (b[0] - a[0])
    at_zero = a[1:] - slope * a[0]
    # Where u and v cross the border's voxels. A level line gets infinities, or NaN on the border.
    borders = -at_zero / slope, (sizes[1:] + 1 - at_zero) / slope
    low = np.maximum(np.minimum(a[0], b[0]), np.minimum(*borders).max(axis=0))
    high = np.minimum(np.maximum(a[0], b[0]), np.maximum(*borders).min(axis=0))
    length = voxel[axis] * np.sqrt(((span / span.max(axis=0)) ** 2).sum(axis=0))
    aim = (a[0] + b[0]) / 2 + np.sign(b[0] - a[0]) * offsets / length
    low, high = np.maximum(low, aim - reach / length), np.minimum(high, aim + reach / length)
    start = np.ceil(np.maximum(low, 1))
    count = np.ceil(np.minimum(high, sizes[0] + 1)) - start
    ranges = np.stack([axis, start, count])
    paths = [*(at_zero + slope * start), *slope, length, (start - aim) * length]
    return np.where(count > 0, ranges, 0).T, np.where(count > 0, paths, 0).T


def _places(box: Box, ranges: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Keys that are close for lines that share voxels.

    They are the major axis, then the Morton code of u and v at two depths along it.
    """
    axis, start, count = ranges.T
    levels = 2**_PLACE_BITS
    scale = levels / (box.sizes.max() + 2)
    keys = np.where(count > 0, axis, _MISSES).astype(np.int64) << 4 * _PLACE_BITS
    for i, depth in enumerate((0.25, 0.75)):
        steps = depth * box.sizes[axis] - start
        for minor in range(2):
            level = (paths[:, minor] + paths[:, 2 + minor] * steps) * scale
            keys |= _SPREAD_BITS[level.clip(0, levels - 1).astype(np.intp)] << 2 * minor + i
    return keys
