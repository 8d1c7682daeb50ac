"""Arithmetic that treats each chain, or each pixel, as a whole.

PyTorch broadcasts slowly over an innermost axis as short as the chains', hence these kernels.
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, accumulate, if_less, item, load, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

_BLOCKS = 16  # sums are split in a fixed way, so that they don't depend on the threads


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ for each chain, summed in float64."""
    if compiled(a) and compiled(b) and a.shape == b.shape:
        left = _pixels(a)
        sums = np.zeros((_BLOCKS, left.shape[1]))
        _inner(left, _pixels(b), sums)
        return torch.from_numpy(sums.sum(0)[: len(a)])
    return (a * b).flatten(1).sum(1, dtype=torch.float64)


def choose(where: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The chains of ``a`` where the flag is true, and of ``b`` elsewhere."""
    if a.ndim > 1 and compiled(a) and compiled(b) and a.shape == b.shape:
        first = _pixels(a)
        flags, out = np.zeros(first.shape[1], np.float32), empty((*a.shape[1:], first.shape[1]))
        flags[: len(a)] = where.numpy()
        _choose(flags, first, _pixels(b), out.ravel())
        return unpack(out, len(a))
    return torch.where(where.reshape(-1, *[1] * (a.ndim - 1)), a, b)


def weighted(weights: Tensor, batch: Tensor) -> Tensor:
    """Every chain times the same image."""
    if compiled(batch) and compiled(weights) and weights.shape == batch.shape[1:]:
        packed = _pixels(batch)
        out = empty((*weights.shape, packed.shape[1]))
        _weighted(weights.numpy().ravel(), packed, out.ravel())
        return unpack(out, len(batch))
    return weights * batch


def combined(*terms: tuple[float, Tensor]) -> Tensor:
    """Σ factor * batch, for up to three batches, in one pass."""
    (factor, first), *rest = terms
    if not all(compiled(x) and x.shape == first.shape for _, x in terms):
        return sum((other * x for other, x in rest), start=factor * first)
    packed = [pack(x) for _, x in terms]
    out, factors = empty(packed[0].shape), np.array([factor for factor, _ in terms], np.float32)
    _combined(factors, *(x.ravel() for x in (packed * 3)[:3]), out.ravel())
    return unpack(out, len(first))


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """White noise of ``shape`` for each chain of ``like``, with chains innermost."""
    size = (*shape, len(like))
    return torch.randn(size, generator=generator, dtype=like.dtype, device=like.device).movedim(
        -1, 0
    )


def _pixels(batch: Tensor) -> np.ndarray:
    packed = pack(batch)
    return packed.reshape(-1, packed.shape[-1])


@kernel
def _inner(a: Any, b: Any, sums: Any) -> None:
    pixels, lanes = a.shape
    for block in prange(_BLOCKS):
        for lane in range(0, lanes, WIDTH):
            for pixel in range(block * pixels // _BLOCKS, (block + 1) * pixels // _BLOCKS):
                i = pixel * lanes + lane
                accumulate(sums, block * lanes + lane, load(a, i) * load(b, i))


@kernel
def _choose(flags: Any, a: Any, b: Any, out: Any) -> None:
    pixels, lanes = a.shape
    for pixel in prange(pixels):
        for lane in range(0, lanes, WIDTH):
            i = pixel * lanes + lane
            store(out, i, if_less(0.0, load(flags, lane), load(a, i), load(b, i)))


@kernel
def _combined(factors: Any, a: Any, b: Any, c: Any, out: Any) -> None:
    for k in prange(len(out) // WIDTH):
        total = load(a, k * WIDTH) * item(factors, 0)
        if len(factors) > 1:
            total += load(b, k * WIDTH) * item(factors, 1)
        if len(factors) > 2:
            total += load(c, k * WIDTH) * item(factors, 2)
        store(out, k * WIDTH, total)


@kernel
def _weighted(weights: Any, x: Any, out: Any) -> None:
    pixels, lanes = x.shape
    for pixel in prange(pixels):
        for lane in range(0, lanes, WIDTH):
            i = pixel * lanes + lane
            store(out, i, load(x, i) * item(weights, pixel))
