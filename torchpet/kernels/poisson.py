"""The Poisson energy of line integrals p, with the mean θ = factors * p + scale * background.

``bins`` stacks counts, factors and background; all three are zero in a dead bin. ``scale``
has one value for each chain, or one for all. ``of_events`` leaves out Σ θ: a list has that from
its sensitivity.
"""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels import special
from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, accumulate, if_less, item, load, spread, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

_BLOCKS = 64  # sums are split in a fixed way, so that they don't depend on the threads


def poisson_energy(
    projection: Tensor, bins: Tensor, scale: Tensor | None = None, of_events: bool = False
) -> Tensor:
    """Σ θ - y - y ln(θ/y), half the deviance, for each chain in float64."""
    if compiled(projection) and (scale is None or compiled(scale)):
        packed = _pack(projection, bins)
        sums = np.zeros((_BLOCKS, packed.shape[-1]))
        _energy(packed, bins.numpy().ravel(), _lanes(scale, packed), float(not of_events), sums)
        return torch.from_numpy(sums.sum(0)[: len(projection)])
    counts, factors, background = _scaled(bins, scale)
    mean = factors * projection + background
    own = float(not of_events)
    ratio = torch.where(counts > 0, mean / torch.where(counts > 0, counts, 1), 1)
    terms = torch.where(counts > 0, counts * (own * ratio - 1 - ratio.log()), own * mean)
    return terms.flatten(1).sum(1, dtype=torch.float64)


def poisson_gradient(
    projection: Tensor, bins: Tensor, scale: Tensor | None = None, of_events: bool = False
) -> Tensor:
    """factors * (1 - y/θ)."""
    if compiled(projection) and (scale is None or compiled(scale)):
        packed = _pack(projection, bins)
        out = empty(packed.shape)
        _gradient(packed, bins.numpy().ravel(), _lanes(scale, packed), float(not of_events), out)
        return unpack(out.reshape(*projection.shape[1:], -1), len(projection))
    counts, factors, background = _scaled(bins, scale)
    mean = torch.where(counts > 0, factors * projection + background, 1)
    return factors * (float(not of_events) - counts / mean)


def _pack(projection: Tensor, bins: Tensor) -> np.ndarray:
    if projection.shape[1:] != bins.shape[1:]:
        raise ValueError(f"expected the shape (chain, *{bins.shape[1:]}), got {projection.shape}")
    packed = pack(projection)
    return packed.reshape(-1, packed.shape[-1])


def _scaled(bins: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    counts, factors, background = bins
    if scale is not None:
        background = scale.reshape(-1, *[1] * counts.ndim) * background
    return counts, factors, background


def _lanes(scale: Tensor | None, packed: np.ndarray) -> np.ndarray:
    lanes = np.ones(packed.shape[-1], np.float32)
    if scale is not None:
        lanes[: len(scale) if len(scale) > 1 else None] = scale.numpy()
    return lanes


@kernel
def _energy(projection: Any, bins: Any, scale: Any, own: float, sums: Any) -> None:
    size, lanes = projection.shape
    for block in prange(_BLOCKS):
        for b in range(block * size // _BLOCKS, (block + 1) * size // _BLOCKS):
            y, factor, background = item(bins, b), item(bins, size + b), item(bins, 2 * size + b)
            for lane in range(0, lanes, WIDTH):
                term = load(projection, b * lanes + lane) * factor + load(scale, lane) * background
                if y > 0:
                    ratio = term / y
                    term = if_less(
                        1e-37, ratio, (ratio * own - 1.0 - special.log(ratio)) * y, math.inf
                    )
                else:
                    term = term * own
                accumulate(sums, block * lanes + lane, term)


@kernel
def _gradient(projection: Any, bins: Any, scale: Any, own: float, out: Any) -> None:
    size, lanes = projection.shape
    for block in prange(_BLOCKS):
        for lane in range(0, lanes, WIDTH):
            for b in range(block * size // _BLOCKS, (block + 1) * size // _BLOCKS):
                y, factor = item(bins, b), item(bins, size + b)
                value = spread(factor * own)
                if y > 0:
                    mean = load(scale, lane) * item(bins, 2 * size + b)
                    mean += load(projection, b * lanes + lane) * factor
                    value = (mean * own - y) * factor / mean
                store(out, b * lanes + lane, value)
