"""The compiled loops of Joseph's method along any lines.

A line's weights are found 16 steps at a time, and then serve 16 chains. A volume is the box with
its chains innermost: 16 of them, or a single one, which goes through the same loops as a number.
``values`` is ``(bins, chains)``, of which a call treats those from ``lane`` on. Each thread takes
the lines between two of the ``cuts``.
"""

from typing import Any

import numpy as np
from numba import prange

from torchpet.errors.limits import MAX_SIDE
from torchpet.kernels import special
from torchpet.kernels.jit import inline, kernel
from torchpet.kernels.lanes import (
    WIDTH,
    floor,
    if_less,
    item,
    load,
    load_like,
    prefetch,
    put,
    spread,
    store,
    store_index,
)
from torchpet.kernels.lines_table import PATH

_ROOT_PI = np.float32(np.sqrt(np.pi))
_COUNTING = np.arange(WIDTH, dtype=np.float32)
_AHEAD = 4  # lines, whose values are asked for early: sorted lines have their bins far apart
_ROOM = MAX_SIDE + WIDTH  # for the steps of a line; not a power of two, for the cache's sake


@inline
def _between(position: Any, size: int) -> Any:
    """The voxel below a position, and the share of the one above. Rounding cannot leave the box."""
    position = if_less(0.0, position, position, 0.0)
    position = if_less(position, size + 1, position, size + 1)
    below = floor(if_less(position, size, position, size))
    return below, position - below


@inline
def _timed(distance: Any, timing: Any) -> Any:
    """The time of flight's weight. ``timing`` is 1 / (σ √2), and half of a bin's width."""
    sharpness, half = item(timing, 0), item(timing, 1)
    if half > 0:
        upper = special.erf((distance + half) * sharpness)
        share = (upper - special.erf((distance - half) * sharpness)) * 0.5
        return if_less(0.0, share, share, 0.0)
    x = distance * sharpness
    return special.exp(0.0 - x * x) * (sharpness / _ROOT_PI)


@inline
def _weigh(
    axes: Any, timing: Any, ranges: Any, paths: Any, line: int, cells: Any, weights: Any
) -> Any:
    """Write each step's lowest voxel, and the weights of its four voxels.

    Returns the number of steps, and the strides of u and v; that of v is 0 in a 2-D grid.
    """
    row, path = 5 * item(ranges, 3 * line), PATH * line
    start, count = item(ranges, 3 * line + 1), item(ranges, 3 * line + 2)
    strides = item(axes, row), item(axes, row + 1), item(axes, row + 2)
    size_u, size_v = item(axes, row + 3), item(axes, row + 4)
    for k in range(0, count, WIDTH):
        step = load(_COUNTING, 0) + k
        u, share_u = _between(item(paths, path) + step * item(paths, path + 2), size_u)
        v, share_v = _between(item(paths, path + 1) + step * item(paths, path + 3), size_v)
        store_index(cells, k, (step + start, u, v), strides)
        along = spread(item(paths, path + 4))  # each step's weight along the line
        if item(timing, 0) > 0:
            along = along * _timed(item(paths, path + 5) + step * along, timing)
        lower, upper = along * (1.0 - share_v), along * share_v
        store(weights, k, lower * (1.0 - share_u))
        store(weights, k + _ROOM, lower * share_u)
        store(weights, k + 2 * _ROOM, upper * (1.0 - share_u))
        store(weights, k + 3 * _ROOM, upper * share_u)
    return count, strides[1], strides[2]


@inline
def _gather(volume: Any, width: int, walk: Any, cells: Any, weights: Any, zero: Any) -> Any:
    count, next_u, next_v = walk[0], walk[1] * width, walk[2] * width
    a = b = c = d = zero  # four sums, which do not wait on each other
    for k in range(count):
        i = item(cells, k) * width
        a += load_like(volume, i, zero) * item(weights, k)
        b += load_like(volume, i + next_u, zero) * item(weights, k + _ROOM)
        if next_v:
            i += next_v
            c += load_like(volume, i, zero) * item(weights, k + 2 * _ROOM)
            d += load_like(volume, i + next_u, zero) * item(weights, k + 3 * _ROOM)
    return (a + b) + (c + d)


@inline
def _add(volume: Any, offset: int, value: Any) -> None:
    put(volume, offset, load_like(volume, offset, value) + value)


@inline
def _scatter(volume: Any, width: int, walk: Any, cells: Any, weights: Any, value: Any) -> None:
    count, next_u, next_v = walk[0], walk[1] * width, walk[2] * width
    for k in range(count):
        i = item(cells, k) * width
        _add(volume, i, value * item(weights, k))
        _add(volume, i + next_u, value * item(weights, k + _ROOM))
        if next_v:
            i += next_v
            _add(volume, i, value * item(weights, k + 2 * _ROOM))
            _add(volume, i + next_u, value * item(weights, k + 3 * _ROOM))


@kernel
def project(
    volume: Any,
    values: Any,
    lane: int,
    cuts: Any,
    axes: Any,
    timing: Any,
    bins: Any,
    ranges: Any,
    paths: Any,
) -> None:
    chains = values.shape[1]
    for task in prange(len(cuts) - 1):
        cells, weights = np.empty(_ROOM, np.int32), np.empty(4 * _ROOM, np.float32)
        for line in range(item(cuts, task), item(cuts, task + 1)):
            prefetch(values, item(bins, min(line + _AHEAD, len(bins) - 1)) * chains + lane)
            walk = _weigh(axes, timing, ranges, paths, line, cells, weights)
            at = item(bins, line) * chains + lane
            if chains == 1:
                put(values, at, _gather(volume, 1, walk, cells, weights, np.float32(0)))
            else:
                put(values, at, _gather(volume, WIDTH, walk, cells, weights, spread(0.0)))


@kernel
def back_project(
    volumes: Any,
    values: Any,
    lane: int,
    cuts: Any,
    axes: Any,
    timing: Any,
    bins: Any,
    ranges: Any,
    paths: Any,
) -> None:
    """Each thread adds to a volume of its own."""
    chains = values.shape[1]
    for task in prange(len(cuts) - 1):
        cells, weights = np.empty(_ROOM, np.int32), np.empty(4 * _ROOM, np.float32)
        volume = volumes[task]
        for line in range(item(cuts, task), item(cuts, task + 1)):
            prefetch(values, item(bins, min(line + _AHEAD, len(bins) - 1)) * chains + lane)
            walk = _weigh(axes, timing, ranges, paths, line, cells, weights)
            at = item(bins, line) * chains + lane
            if chains == 1:
                _scatter(volume, 1, walk, cells, weights, item(values, at))
            else:
                _scatter(volume, WIDTH, walk, cells, weights, load(values, at))


@kernel
def poisson_gradient(
    volume: Any,
    volumes: Any,
    counted: Any,
    own: float,
    cuts: Any,
    axes: Any,
    timing: Any,
    ranges: Any,
    paths: Any,
) -> None:
    """Project 16 chains and back-project factor · (``own`` - y/θ), while its weights are at hand.

    ``counted`` has each line's y, factor and background, in the lines' own order.
    """
    for task in prange(len(cuts) - 1):
        cells, weights = np.empty(_ROOM, np.int32), np.empty(4 * _ROOM, np.float32)
        back = volumes[task]
        for line in range(item(cuts, task), item(cuts, task + 1)):
            y, factor = item(counted, 3 * line), item(counted, 3 * line + 1)
            walk = _weigh(axes, timing, ranges, paths, line, cells, weights)
            value = spread(factor * own)
            if y > 0:
                mean = _gather(volume, WIDTH, walk, cells, weights, spread(0.0)) * factor
                mean += item(counted, 3 * line + 2)
                value = (mean * own - y) * factor / mean
            _scatter(back, WIDTH, walk, cells, weights, value)
