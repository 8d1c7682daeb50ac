"""x - Wᵀ diag(shares) V y, for a few rows of V and W that are each as long as an image."""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.layout import compiled, pack, unpack

_BLOCKS = 16  # sums are split in a fixed way, so that they don't depend on the threads
_TILE = 256  # pixels, whose lanes stay in the nearest cache while the rows go by
_ROWS = 4  # at a time, each with a vector in registers


def subtract_low_rank(x: Tensor, w: Tensor, shares: Tensor, v: Tensor, y: Tensor) -> Tensor:
    """For each chain. ``x`` is used up, and may be ``y``."""
    if not (compiled(x) and compiled(y) and compiled(w)):
        amounts = shares[:, None] * (v @ y.flatten(1).T)
        return x.flatten(1).T.addmm_(w.T, amounts, alpha=-1).T.reshape(x.shape)
    source, out = pack(y), pack(x)
    lanes, padded = out.shape[-1], -(-len(w) // _ROWS) * _ROWS
    sums = np.zeros((_BLOCKS, padded, lanes), np.float32)
    _products(v.contiguous().numpy(), source.reshape(-1, lanes), sums)
    table = np.zeros((padded, lanes), np.float32)
    table[: len(w)] = sums.sum(0)[: len(w)] * -shares.numpy()[:, None]
    _add(w.contiguous().numpy(), table, out.reshape(-1, lanes))
    return unpack(out, len(x))


@kernel
def _products(rows: Any, y: Any, sums: Any) -> None:
    pixels, lanes = y.shape
    last, padded = len(rows) - 1, sums.shape[1]
    for block in prange(_BLOCKS):
        stop = (block + 1) * pixels // _BLOCKS
        for start in range(block * pixels // _BLOCKS, stop, _TILE):
            for lane in range(0, lanes, WIDTH):
                for r in range(0, padded, _ROWS):
                    i, j = r * pixels, min(r + 1, last) * pixels
                    k, m = min(r + 2, last) * pixels, min(r + 3, last) * pixels
                    a = b = c = d = spread(0.0)
                    for p in range(start, min(start + _TILE, stop)):
                        value = load(y, p * lanes + lane)
                        a, b = a + value * item(rows, i + p), b + value * item(rows, j + p)
                        c, d = c + value * item(rows, k + p), d + value * item(rows, m + p)
                    for n, total in enumerate((a, b, c, d)):
                        at = (block * padded + r + n) * lanes + lane
                        store(sums, at, load(sums, at) + total)


@kernel
def _add(rows: Any, amounts: Any, x: Any) -> None:
    pixels, lanes = x.shape
    last = len(rows) - 1
    for tile in prange(-(-pixels // _TILE)):
        start = np.int64(tile) * _TILE
        for lane in range(0, lanes, WIDTH):
            for r in range(0, len(amounts), _ROWS):
                i, j = r * pixels, min(r + 1, last) * pixels
                k, m = min(r + 2, last) * pixels, min(r + 3, last) * pixels
                at = r * lanes + lane
                a, b = load(amounts, at), load(amounts, at + lanes)
                c, d = load(amounts, at + 2 * lanes), load(amounts, at + 3 * lanes)
                for p in range(start, min(start + _TILE, pixels)):
                    total = (
                        load(x, p * lanes + lane) + a * item(rows, i + p) + b * item(rows, j + p)
                    )
                    total = total + c * item(rows, k + p) + d * item(rows, m + p)
                    store(x, p * lanes + lane, total)
