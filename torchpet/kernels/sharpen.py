"""The inverse of a slight blur, which keeps an image non-negative and keeps its sum.

Undoing a blur of variance v, in pixels², is diffusion run backward: each pixel p hands
v (q - p) / 2 to its neighbour q. That alone would drive a pixel beside a sharp edge below zero, so
the flux is multiplied by a limiter, 4pq / (p + q)². It is 1 to second order in the contrast, and
lets no pixel give away more than 4v of what it has.
"""

import math
from typing import Any

import numpy as np
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, if_less, load, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

MOST_VARIANCE = 0.24  # below a quarter, a positive pixel stays positive
_TINY = 1e-30  # keeps 0 / 0 away


def sharpen(batch: Tensor, axis: int, variance: float) -> Tensor:
    """Along one axis of ``(chain, ...)``. Nothing flows through the ends, or a negative pixel."""
    if compiled(batch):
        packed = pack(batch)
        out = empty(packed.shape)
        _forward(_in_lines(packed, axis), np.float32(variance / 2), out.ravel())
        return unpack(out, len(batch))
    low, high = _neighbours(batch.clamp_min(0), axis)
    total = low + high + _TINY
    flux = 2 * variance * (high - low) * (low / total) * (high / total)
    return batch + _padded(flux, axis, 1, 0) - _padded(flux, axis, 0, 1)


def sharpen_backward(batch: Tensor, gradient: Tensor, axis: int, variance: float) -> Tensor:
    """Jᵀ gradient, where J is the Jacobian of ``sharpen`` at the batch."""
    if compiled(batch) and compiled(gradient):
        packed, along = pack(batch), pack(gradient)
        out = empty(packed.shape)
        _backward(_in_lines(packed, axis), along.ravel(), np.float32(variance / 2), out.ravel())
        return unpack(out, len(batch))
    low, high = _neighbours(batch.clamp_min(0), axis)
    contrast, step = (high - low) / (low + high + _TINY), variance / 2 * gradient.diff(dim=axis)
    even, odd = 1 - 3 * contrast**2, 2 * contrast**3
    change = _padded(step * (odd + even), axis, 1, 0) + _padded(step * (odd - even), axis, 0, 1)
    return gradient + change * (batch > 0)


def _neighbours(batch: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    pairs = batch.shape[axis] - 1
    return batch.narrow(axis, 0, pairs), batch.narrow(axis, 1, pairs)


def _padded(batch: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(batch, (0, 0) * (batch.ndim - 1 - axis) + (before, after))


def _in_lines(packed: np.ndarray, axis: int) -> np.ndarray:
    return packed.reshape(-1, packed.shape[axis - 1], math.prod(packed.shape[axis:]))


@kernel
def _forward(x: Any, rate: Any, out: Any) -> None:
    outer, size, inner = x.shape
    for line in prange(outer * size):
        place = np.int64(line) % size
        back, ahead = inner * (place > 0), inner * (place < size - 1)
        for i in range(np.int64(line) * inner, (np.int64(line) + 1) * inner, WIDTH):
            value = load(x, i)
            p = if_less(0.0, value, value, 0.0)
            given = p * 0.0
            for offset in (-back, ahead):
                q = load(x, i + offset)
                q = if_less(0.0, q, q, 0.0)
                inverse = 1.0 / (p + q + _TINY)
                given += (q - p) * inverse * (q * inverse)
            store(out, i, value - given * p * rate * 4.0)


@kernel
def _backward(x: Any, gradient: Any, rate: Any, out: Any) -> None:
    outer, size, inner = x.shape
    for line in prange(outer * size):
        place = np.int64(line) % size
        back, ahead = inner * (place > 0), inner * (place < size - 1)
        for i in range(np.int64(line) * inner, (np.int64(line) + 1) * inner, WIDTH):
            p, own = load(x, i), load(gradient, i)
            change = own * 0.0
            for offset in (-back, ahead):
                q = load(x, i + offset)
                q = if_less(0.0, q, q, 0.0)
                contrast = (q - p) / (p + q + _TINY)
                slope = contrast * contrast * (contrast * 2.0 + 3.0) - 1.0
                change += (load(gradient, i + offset) - own) * slope
            store(out, i, if_less(0.0, p, own + change * rate, own))
