"""Products of a batch with a matrix of a few rows, each as long as an image."""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.layout import compiled, pack, unpack

_BLOCKS = 16  # sums are split in a fixed way, so that they don't depend on the threads
_TILE = 256  # pixels, whose lanes stay in the nearest cache while the rows go by
_ROWS = 4  # at a time, each with a vector in registers


def row_products(rows: Tensor, y: Tensor) -> Tensor:
    """``(chain, row)``: the inner products."""
    if not (compiled(y) and compiled(rows)):
        return (rows @ y.flatten(1).T).T
    source = pack(y)
    lanes = source.shape[-1]
    sums = np.zeros((_BLOCKS, _padded(rows), lanes), np.float32)
    _products(rows.contiguous().numpy(), source.reshape(-1, lanes), sums)
    with np.errstate(all="ignore"):  # a diverging chain overflows, and is rejected
        return torch.from_numpy(sums.sum(0)[: len(rows), : len(y)].T)


def add_rows(x: Tensor, rows: Tensor, amounts: Tensor) -> Tensor:
    """x plus each chain's ``amounts`` of the rows. ``x`` is used up."""
    if not (compiled(x) and compiled(rows)):
        return x.flatten(1).T.addmm_(rows.T, amounts.T).T.reshape(x.shape)
    out = pack(x)
    table = np.zeros((_padded(rows), out.shape[-1]), np.float32)
    table[: len(rows), : len(x)] = amounts.numpy().T
    _add(rows.contiguous().numpy(), table, out.reshape(-1, out.shape[-1]))
    return unpack(out, len(x))


def _padded(rows: Tensor) -> int:
    return -(-len(rows) // _ROWS) * _ROWS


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
