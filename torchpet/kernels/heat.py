"""A Gaussian blur as a short stencil along each axis, whose width may differ from chain to chain.

It is the grid's heat kernel, mirrored at the ends, like ``separable.blur``; but its cost grows
with the width and not with the grid.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import kernel, uncounted
from torchpet.kernels.lanes import WIDTH, item, load, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

_NEGLIGIBLE = 1e-7  # a tap below float32's rounding
_NEWTON_STEPS = 6
_PARTS = 16  # into which a volume's planes are cut for the threads
_WIDEST = 64.0  # pixels of sd; only a diverging chain asks for more


def heat_taps(variances: np.ndarray) -> np.ndarray:
    """``(distance, chain)``: exp(-σ²) I_distance(σ²), for each chain's σ² in pixels²."""
    from scipy.special import ive

    variances = np.nan_to_num(variances).clip(0, _WIDEST**2)
    taps = ive(np.arange(math.ceil(6 * variances.max() ** 0.5) + 6)[:, None], variances)
    taps = taps[(taps > _NEGLIGIBLE).any(1)]
    return taps / (2 * taps.sum(0) - taps[0])


def gaussian_taps(variances: np.ndarray) -> np.ndarray:
    """The same for samples of a Gaussian, whose width gives them these variances.

    The heat kernel has heavier tails, and passes more fine detail than a scanner does.
    """
    variances = np.nan_to_num(variances).clip(1e-9, _WIDEST**2)
    squares = np.arange(math.ceil(6 * variances.max() ** 0.5) + 2)[:, None] ** 2.0
    rate = np.where(variances < 0.25, np.log(2 / variances), 1 / (2 * variances))
    for _ in range(_NEWTON_STEPS):
        taps = np.exp(-rate * squares)
        taps /= 2 * taps.sum(0) - 1
        second, fourth = (2 * (taps * squares**power).sum(0) for power in (1, 2))
        rate += np.log(second / variances) * second / (fourth - second**2)
    return taps[(taps > _NEGLIGIBLE).any(1)]


def heat(batch: Tensor, taps: Sequence[np.ndarray]) -> Tensor:
    """Blur each axis of ``(chain, ...)`` by its taps. One column of them serves all chains."""
    steps = [
        (axis, _mirrored(batch.shape[axis], len(weights) - 1), weights)
        for axis, weights in enumerate(taps, start=1)
        if len(weights) > 1 or (weights != 1).any()
    ]
    if len(steps) == 3 and compiled(batch):
        return _volume(batch, steps)
    for step in steps:
        batch = (_kernel if compiled(batch) else _twin)(batch, *step)
    return batch


def _mirrored(size: int, reach: int) -> np.ndarray:
    places = np.arange(-reach, size + reach) % (2 * size)
    return np.minimum(places, 2 * size - 1 - places)


def _twin(batch: Tensor, axis: int, places: np.ndarray, weights: np.ndarray) -> Tensor:
    wide = batch.index_select(axis, torch.tensor(places, device=batch.device))
    taps = torch.tensor(weights, dtype=batch.dtype, device=batch.device)
    taps, reach = taps.reshape(*taps.shape, *[1] * (batch.ndim - 1)), len(taps) - 1
    total = taps[0] * batch
    for k in range(1, reach + 1):
        before, after = (wide.narrow(axis, reach + d, batch.shape[axis]) for d in (-k, k))
        total = total + taps[k] * (before + after)
    return total


def _by_lane(weights: np.ndarray, chains: int, lanes: int) -> np.ndarray:
    taps = np.zeros((len(weights), lanes), np.float32)
    taps[:, : chains if weights.shape[1] > 1 else None] = weights
    return taps


def _kernel(batch: Tensor, axis: int, places: np.ndarray, weights: np.ndarray) -> Tensor:
    packed = pack(batch)
    out, taps = empty(packed.shape), _by_lane(weights, len(batch), packed.shape[-1])
    inner = math.prod(packed.shape[axis:])
    _along(packed.reshape(-1, batch.shape[axis], inner), places * inner, taps, out.ravel())
    return unpack(out, len(batch))


def _volume(batch: Tensor, steps: list[tuple[int, np.ndarray, np.ndarray]]) -> Tensor:
    """All three axes, plane by plane, so that the volume goes through main memory only once."""
    packed = pack(batch)
    planes, rows, columns, lanes = packed.shape
    out, scratch = empty(packed.shape), empty((min(planes, _PARTS), rows + 1, columns * lanes))
    offsets = tuple(places * math.prod(packed.shape[axis:]) for axis, places, _ in steps)
    taps = tuple(_by_lane(weights, len(batch), lanes) for _, _, weights in steps)
    _along_all(packed, *offsets, *taps, scratch, out)
    return unpack(out, len(batch))


@uncounted
def _line(
    x: Any, base: int, offsets: Any, place: int, taps: Any, out: Any, to: int, inner: int
) -> None:
    """Blur the ``inner`` values that are at one place along an axis."""
    count, lanes = taps.shape
    middle = place + count - 1
    for lane in range(0, lanes, WIDTH):
        for i in range(lane, inner, lanes):
            total = load(x, base + i + item(offsets, middle)) * load(taps, lane)
            for k in range(1, count):
                before, after = item(offsets, middle - k), item(offsets, middle + k)
                pair = load(x, base + i + before) + load(x, base + i + after)
                total += pair * load(taps, k * lanes + lane)
            store(out, to + i, total)


@kernel
def _along(x: Any, offsets: Any, taps: Any, out: Any) -> None:
    outer, size, inner = x.shape
    for line in prange(outer * size):
        block, place = np.int64(line) // size, np.int64(line) % size
        _line(x, block * size * inner, offsets, place, taps, out, np.int64(line) * inner, inner)


@kernel
def _along_all(
    x: Any,
    to_planes: Any,
    to_rows: Any,
    to_columns: Any,
    plane_taps: Any,
    row_taps: Any,
    column_taps: Any,
    scratch: Any,
    out: Any,
) -> None:
    planes, rows, columns, lanes = x.shape
    parts, width, area = len(scratch), columns * lanes, rows * columns * lanes
    for part in prange(parts):
        work = scratch[part]  # a plane, and then a row
        for plane in range(part * planes // parts, (part + 1) * planes // parts):
            _line(x, 0, to_planes, plane, plane_taps, work, 0, area)
            for row in range(rows):
                _line(work, 0, to_rows, row, row_taps, work, area, width)
                for column in range(columns):
                    to = plane * area + row * width + column * lanes
                    _line(work, area, to_columns, column, column_taps, out, to, lanes)
