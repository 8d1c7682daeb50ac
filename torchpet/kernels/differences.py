"""Stencils: the screened Laplacian of the Matérn prior, and total variation.

A difference across the edge of the image is zero. ``axes`` has one coefficient for each axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import inline, kernel
from torchpet.kernels.lanes import WIDTH, accumulate, if_less, load, spread, sqrt, store
from torchpet.kernels.layout import as_volume, compiled, empty, pack, unpack


def differences(z: Tensor, axes: Sequence[float]) -> Tensor:
    """Forward differences times their axis's coefficient: ``(axis, chain, ...)``."""
    return torch.stack(
        [c * z.diff(dim=d, append=z.narrow(d, -1, 1)) for d, c in enumerate(axes, start=1)]
    )


def differences_adjoint(field: Tensor, axes: Sequence[float]) -> Tensor:
    out = torch.zeros_like(field[0])
    for d, (c, part) in enumerate(zip(axes, field, strict=True), start=1):
        inner = part.shape[d] - 1
        out.narrow(d, 1, inner).add_(part.narrow(d, 0, inner), alpha=c)
        out.narrow(d, 0, inner).sub_(part.narrow(d, 0, inner), alpha=c)
    return out


def screened_laplacian(
    z: Tensor, axes: Sequence[float], scale: float = 1.0, shift: float = 0.0
) -> Tensor:
    """scale * (z - shift - Σ coefficient * second difference)."""
    if compiled(z):
        packed = pack(z)
        out = empty(packed.shape)
        _screened_laplacian(
            as_volume(packed), float(scale), float(shift), out.ravel(), *_three(axes)
        )
        return unpack(out, len(z))
    result = z - shift
    for d, c in enumerate(axes, start=1):
        step = z.diff(dim=d)
        result.narrow(d, 1, step.shape[d]).add_(step, alpha=c)
        result.narrow(d, 0, step.shape[d]).sub_(step, alpha=c)
    return scale * result


def diffuse(image: Tensor, variances: Sequence[float]) -> Tensor:
    """A blur with these variances in pixels², by explicit steps of the heat equation.

    It is symmetric, and keeps totals and positivity.
    """
    steps = math.ceil(1.5 * sum(variances))
    for _ in range(steps):
        image = screened_laplacian(image, [-v / (2 * steps) for v in variances])
    return image


def total_variation(z: Tensor, axes: Sequence[float]) -> Tensor:
    """Σ over pixels of the norm of ``differences``, for each chain in float64."""
    if compiled(z):
        return torch.from_numpy(_tv_pass(as_volume(pack(z)), axes)[0][: len(z)])
    norms = torch.linalg.vector_norm(differences(z, axes).movedim(0, -1).contiguous(), dim=-1)
    return norms.flatten(1).sum(1, dtype=torch.float64)


def total_variation_gradient(z: Tensor, axes: Sequence[float]) -> Tensor:
    """The subgradient that takes nothing from a pixel whose differences are all zero."""
    if compiled(z):
        packed = pack(z)
        volume, out = as_volume(packed), empty(packed.shape)
        _tv_gradient(volume, _tv_pass(volume, axes)[1], out.ravel(), *_three(axes))
        return unpack(out, len(z))
    field = differences(z, axes)
    norms = field.square().sum(0).sqrt()
    return differences_adjoint(field / torch.where(norms > 0, norms, 1), axes)


def _three(axes: Sequence[float]) -> tuple[float, ...]:
    return (0.0, *map(float, axes))[-3:]


def _tv_pass(volume: np.ndarray, axes: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    sums = np.zeros((volume.shape[0] * volume.shape[1], volume.shape[3]))
    inverse_norms = empty(volume.shape)
    _tv_norms(volume, sums, inverse_norms, *_three(axes))
    return sums.sum(0), inverse_norms


@inline
def _neighbours(index: int, size: int, stride: int) -> tuple[int, int]:
    """Offsets to the previous and the next pixel on an axis; zero at its ends."""
    return (stride if index > 0 else 0), (stride if index < size - 1 else 0)


@kernel
def _screened_laplacian(
    z: Any, scale: float, shift: float, out: Any, cp: float, cr: float, cc: float
) -> None:
    planes, rows, columns, lanes = z.shape
    for k in prange(planes * rows):
        below, above = _neighbours(np.int64(k) // rows, planes, rows * columns * lanes)
        up, down = _neighbours(np.int64(k) % rows, rows, columns * lanes)
        for lane in range(0, lanes, WIDTH):
            for c in range(columns):
                left, right = _neighbours(c, columns, lanes)
                i = (k * columns + c) * lanes + lane
                x = load(z, i)
                value = x - shift + ((x - load(z, i - left)) + (x - load(z, i + right))) * cc
                value += ((x - load(z, i - up)) + (x - load(z, i + down))) * cr
                if planes > 1:
                    value += ((x - load(z, i - below)) + (x - load(z, i + above))) * cp
                store(out, i, value * scale)


@kernel
def _tv_norms(z: Any, sums: Any, inverse: Any, cp: float, cr: float, cc: float) -> None:
    planes, rows, columns, lanes = z.shape
    for k in prange(planes * rows):
        above = _neighbours(np.int64(k) // rows, planes, rows * columns * lanes)[1]
        down = _neighbours(np.int64(k) % rows, rows, columns * lanes)[1]
        for lane in range(0, lanes, WIDTH):
            for c in range(columns):
                i = (k * columns + c) * lanes + lane
                x = load(z, i)
                a = (load(z, i + _neighbours(c, columns, lanes)[1]) - x) * cc
                b, d = (load(z, i + down) - x) * cr, (load(z, i + above) - x) * cp
                norm = sqrt(a * a + b * b + d * d)
                accumulate(sums, k * lanes + lane, norm)
                store(inverse, i, if_less(0.0, norm, 1.0 / norm, 0.0))


@kernel
def _tv_gradient(z: Any, inverse: Any, out: Any, cp: float, cr: float, cc: float) -> None:
    planes, rows, columns, lanes = z.shape
    for k in prange(planes * rows):
        across = _neighbours(np.int64(k) // rows, planes, rows * columns * lanes)
        vertical = _neighbours(np.int64(k) % rows, rows, columns * lanes)
        for lane in range(0, lanes, WIDTH):
            for c in range(columns):
                i = (k * columns + c) * lanes + lane
                x, own, total = load(z, i), load(inverse, i), spread(0.0)
                total += _tv_axis(z, inverse, i, x, own, _neighbours(c, columns, lanes)) * cc**2
                total += _tv_axis(z, inverse, i, x, own, vertical) * cr**2
                if planes > 1:
                    total += _tv_axis(z, inverse, i, x, own, across) * cp**2
                store(out, i, total)


@inline
def _tv_axis(z: Any, inverse: Any, i: int, x: Any, own: Any, offsets: tuple[int, int]) -> Any:
    back, forward = offsets
    return (x - load(z, i - back)) * load(inverse, i - back) + (x - load(z, i + forward)) * own
