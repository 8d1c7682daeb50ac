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

from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, item, load, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

_NEGLIGIBLE = 1e-7  # a tap below float32's rounding
_NEWTON_STEPS = 6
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
    for axis, weights in enumerate(taps, start=1):
        size, reach = batch.shape[axis], len(weights) - 1
        if not reach and (weights == 1).all():
            continue
        places = np.arange(-reach, size + reach) % (2 * size)
        places = np.minimum(places, 2 * size - 1 - places)
        batch = (_kernel if compiled(batch) else _twin)(batch, axis, places, weights)
    return batch


def _twin(batch: Tensor, axis: int, places: np.ndarray, weights: np.ndarray) -> Tensor:
    wide = batch.index_select(axis, torch.tensor(places, device=batch.device))
    taps = torch.tensor(weights, dtype=batch.dtype, device=batch.device)
    taps, reach = taps.reshape(*taps.shape, *[1] * (batch.ndim - 1)), len(taps) - 1
    total = taps[0] * batch
    for k in range(1, reach + 1):
        before, after = (wide.narrow(axis, reach + d, batch.shape[axis]) for d in (-k, k))
        total = total + taps[k] * (before + after)
    return total


def _kernel(batch: Tensor, axis: int, places: np.ndarray, weights: np.ndarray) -> Tensor:
    packed = pack(batch)
    lanes, out = packed.shape[-1], empty(packed.shape)
    taps = np.zeros((len(weights), lanes), np.float32)
    taps[:, : len(batch) if weights.shape[1] > 1 else None] = weights
    inner = math.prod(packed.shape[axis:])
    _along(packed.reshape(-1, batch.shape[axis], inner), places * inner, taps, out.ravel())
    return unpack(out, len(batch))


@kernel
def _along(x: Any, offsets: Any, taps: Any, out: Any) -> None:
    outer, size, inner = x.shape
    count, lanes = taps.shape
    for line in prange(outer * size):
        block, place = np.int64(line) // size, np.int64(line) % size + count - 1
        for lane in range(0, lanes, WIDTH):
            for i in range(lane, inner, lanes):
                base = block * size * inner + i
                total = load(x, base + item(offsets, place)) * load(taps, lane)
                for k in range(1, count):
                    before, after = item(offsets, place - k), item(offsets, place + k)
                    pair = load(x, base + before) + load(x, base + after)
                    total += pair * load(taps, k * lanes + lane)
                store(out, line * inner + i, total)
