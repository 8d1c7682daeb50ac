"""The projector of all lines between pairs of columns of crystals, for a scanner's sensitivity.

The lines between two columns differ only along the axis, so they share Joseph's weights within
the planes. At the fraction t of its way, a line from the height z₁ to z₂ is at z₁ + t (z₂ - z₁),
whatever its columns. So the axial weights are found at evenly spaced values of t, the *nodes*,
for 16 pairs of columns at once, and each of Joseph's steps interpolates between two nodes. That
interpolation is the only difference from ``AnyLines``.
"""

import math
from typing import Any

import numpy as np

from torchpet.kernels.jit import inline, serial
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.lines_table import Box, sorted_steps

_LEAST_NODES = 48  # in a short scanner, most planes are near an end, where the sum bends sharply


class ColumnLines:
    """For a volume of ``shape``, and the rings at the heights ``z``.

    ``first`` and ``second`` are the columns' x and y. From one node to the next, no line rises by
    more than ``rise``. Values are ``(pair of columns, first ring, second ring)``, and volumes are
    those of ``boxed``. Lines that are ``steep`` are not stepped as ``AnyLines`` steps them.
    """

    def __init__(
        self, shape: tuple[int, ...], spacing: tuple[float, ...], z: np.ndarray, rise: float
    ) -> None:
        self._shape, self._spacing, self._box = shape, spacing, Box(shape[1:])
        self._depth = -(-(shape[0] + 2) // WIDTH) * WIDTH
        self._heights = (z / spacing[0] + (shape[0] + 1) / 2).astype(np.float32)
        self._rises = np.abs(z[:, None] - z).astype(np.float32)
        # One node is at t = 1/2, where the lines' heights bunch the most.
        self._nodes = max(math.ceil(np.ptp(z) / rise) + 1, _LEAST_NODES) | 1

    def zeros(self) -> np.ndarray:
        return np.zeros((*self._box.shape, self._depth), np.float32)

    def boxed(self, image: np.ndarray) -> np.ndarray:
        """With the planes innermost, and a border of zeros."""
        volume = self.zeros()
        self.image(volume)[:] = image
        return volume

    def image(self, volume: np.ndarray) -> np.ndarray:
        """A view of a boxed volume as ``(plane, row, column)``."""
        return np.moveaxis(volume[self._box.inside][..., 1 : self._shape[0] + 1], -1, 0)

    def meet(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The indices of the pairs that cross the grid, with neighbours in a row."""
        steps = sorted_steps(self._box, self._spacing[1:], first, second)
        return steps.bins[steps.ranges[:, 2] > 0]

    def steep(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether each line is longer along z than along x and y."""
        return self._rises > np.abs(second - first).max(axis=1).astype(np.float32)[:, None, None]

    def project(self, volume: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        values = np.empty((len(first), self._rises.size), np.float32)
        _project(volume.ravel(), values, *self._tables(first, second))
        return values.reshape(-1, *self._rises.shape)

    def add_back_projection(
        self, volume: np.ndarray, values: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> None:
        flat = np.ascontiguousarray(values, np.float32).reshape(len(first), self._rises.size)
        _back_project(volume.ravel(), flat, *self._tables(first, second))

    def _tables(self, first: np.ndarray, second: np.ndarray) -> tuple[Any, ...]:
        """A row of ``walks`` has the first step's pixel, the number of steps, the strides along the
        line and across it, and the size across. One of ``paths`` has the place across and among
        the nodes, their changes in a step, a step's length, and 1 / the pair's distance.
        """
        steps = sorted_steps(self._box, self._spacing[1:], first, second)
        order = np.argsort(steps.bins)
        axis, start, count = steps.ranges[order].T
        across, _, slope, _, length, from_middle = steps.paths[order].T
        ahead, aside, _, size, _ = self._box.axes[axis].T
        dx, dy = (second - first).T
        inverse = 1 / np.maximum(np.hypot(dx, dy), 1e-9)
        per_mm = np.sign(np.where(axis == 2, dx, -dy)) * inverse * (self._nodes - 1)
        node = (self._nodes - 1) / 2 + from_middle * per_mm
        walks = np.column_stack([start * ahead, count, ahead, aside, size])
        paths = np.column_stack([across, node, slope, length * per_mm, length, inverse])
        sizes = self._nodes, self._shape[0], self._depth
        return walks, paths.astype(np.float32), self._heights, self._rises.ravel(), sizes


@inline
def _between(position: Any, last: int) -> Any:
    """The index below a position, at most ``last``, and the weight of the one above."""
    position = min(max(position, np.float32(0)), np.float32(last + 1))
    below = min(int(position), last)
    return below, position - np.float32(below)


@inline
def _nodes_used(walks: Any, paths: Any, pairs: Any, nodes: int) -> Any:
    low, high = nodes, 0
    for pair in pairs:
        if walks[pair, 1] > 0:
            for k in (0, walks[pair, 1] - 1):
                node = _between(paths[pair, 1] + np.float32(k) * paths[pair, 3], nodes - 2)[0]
                low, high = min(low, node), max(high, node + 2)
    return low, high


@inline
def _step(walks: Any, paths: Any, pair: int, k: int, nodes: int, depth: int) -> Any:
    """Two pixels' offsets and weights, then the lower node's offset and the upper's weight."""
    across, share = _between(paths[pair, 0] + np.float32(k) * paths[pair, 2], walks[pair, 4])
    node, later = _between(paths[pair, 1] + np.float32(k) * paths[pair, 3], nodes - 2)
    pixel = (walks[pair, 0] + k * walks[pair, 2] + across * walks[pair, 3]) * depth
    upper = paths[pair, 4] * share
    return pixel, pixel + walks[pair, 3] * depth, paths[pair, 4] - upper, upper, node * depth, later


@inline
def _secant(rise: Any, inverse: Any) -> Any:
    slope = rise * inverse
    return np.sqrt(np.float32(1) + slope * slope)


@inline
def _add(array: Any, offset: int, value: Any) -> None:
    store(array, offset, load(array, offset) + value)


@serial
def _project(
    volume: Any, values: Any, walks: Any, paths: Any, heights: Any, rises: Any, sizes: Any
) -> None:
    nodes, planes, depth = sizes
    rings, cells = len(heights), nodes * depth
    own, shared = np.empty(cells, np.float32), np.zeros(cells * WIDTH, np.float32)
    sums = np.empty(len(rises) * WIDTH, np.float32)
    for start in range(0, len(walks), WIDTH):
        pairs = range(start, min(start + WIDTH, len(walks)))
        low, high = _nodes_used(walks, paths, pairs, nodes)
        for pair in pairs:
            own[low * depth : high * depth] = 0
            for k in range(walks[pair, 1]):
                a, b, weight_a, weight_b, node, later = _step(walks, paths, pair, k, nodes, depth)
                for z in range(0, depth, WIDTH):
                    value = load(volume, a + z) * weight_a + load(volume, b + z) * weight_b
                    _add(own, node + z, value - value * later)
                    _add(own, node + depth + z, value * later)
            for cell in range(low * depth, high * depth):
                shared[np.uintp(cell * WIDTH + pair - start)] = item(own, cell)
        for line in range(len(rises)):
            height = heights[line // rings]
            climb = (heights[line % rings] - height) / np.float32(nodes - 1)
            lower = upper = spread(0.0)
            for node in range(low, high):
                plane, share = _between(height + climb * np.float32(node), planes)
                at = (node * depth + plane) * WIDTH
                lower += load(shared, at) * (np.float32(1) - share)
                upper += load(shared, at + WIDTH) * share
            store(sums, line * WIDTH, lower + upper)
        for pair in pairs:
            for line in range(len(rises)):
                secant = _secant(rises[line], paths[pair, 5])
                values[pair, line] = item(sums, line * WIDTH + pair - start) * secant


@serial
def _back_project(
    volume: Any, values: Any, walks: Any, paths: Any, heights: Any, rises: Any, sizes: Any
) -> None:
    nodes, planes, depth = sizes
    rings, cells = len(heights), nodes * depth
    own, shared = np.empty(cells, np.float32), np.empty(cells * WIDTH, np.float32)
    weights = np.zeros(len(rises) * WIDTH, np.float32)
    for start in range(0, len(walks), WIDTH):
        pairs = range(start, min(start + WIDTH, len(walks)))
        low, high = _nodes_used(walks, paths, pairs, nodes)
        for pair in pairs:
            for line in range(len(rises)):
                secant = _secant(rises[line], paths[pair, 5])
                weights[np.uintp(line * WIDTH + pair - start)] = values[pair, line] * secant
        shared[low * depth * WIDTH : high * depth * WIDTH] = 0
        for line in range(len(rises)):
            height, weight = heights[line // rings], load(weights, line * WIDTH)
            climb = (heights[line % rings] - height) / np.float32(nodes - 1)
            for node in range(low, high):
                plane, share = _between(height + climb * np.float32(node), planes)
                at = (node * depth + plane) * WIDTH
                _add(shared, at, weight * (np.float32(1) - share))
                _add(shared, at + WIDTH, weight * share)
        for pair in pairs:
            for cell in range(low * depth, high * depth):
                own[np.uintp(cell)] = item(shared, cell * WIDTH + pair - start)
            for k in range(walks[pair, 1]):
                a, b, weight_a, weight_b, node, later = _step(walks, paths, pair, k, nodes, depth)
                for z in range(0, depth, WIDTH):
                    value = load(own, node + z)
                    value += (load(own, node + depth + z) - value) * later
                    _add(volume, a + z, value * weight_a)
                    _add(volume, b + z, value * weight_b)
