"""The maps from z to activity, and their derivatives times an incoming gradient."""

import math
from typing import Any

import torch
from numba import prange
from torch import Tensor

from torchpet.kernels import special
from torchpet.kernels.jit import kernel
from torchpet.kernels.lanes import WIDTH, absolute, if_less, load, spread, store
from torchpet.kernels.layout import compiled, empty, pack, unpack

_LOWEST = -40.0  # the log of a value at which a map levels off, short of underflow


def softplus(z: Tensor, unit: float, power: float = 1.0) -> Tensor:
    """unit * log(1 + exp(z)) ** power."""
    if compiled(z):
        return _apply(_softplus, z, None, unit, power)
    return unit * _plain_softplus(z, power) ** power


def softplus_backward(z: Tensor, gradient: Tensor, unit: float, power: float = 1.0) -> Tensor:
    if compiled(z):
        return _apply(_softplus, z, gradient, unit, power)
    return unit * power * _plain_softplus(z, power) ** (power - 1) * torch.sigmoid(z) * gradient


def _plain_softplus(z: Tensor, power: float) -> Tensor:
    floored = z if power == 1 else z.clamp_min(_LOWEST / power)
    return torch.nn.functional.softplus(floored, threshold=40)


def exp(z: Tensor, unit: float) -> Tensor:
    """unit * exp(z), which levels off short of underflow: a zero would have no rank."""
    return unit * z.clamp_min(-60).exp()


def erf(z: Tensor, a: float, b: float, c: float) -> Tensor:
    """a/2 * (erf(z/c) + b)."""
    if compiled(z):
        return _apply(_erf, z, None, a, b, c)
    return a / 2 * (torch.erf(z / c) + b)


def erf_backward(z: Tensor, gradient: Tensor, a: float, b: float, c: float) -> Tensor:
    if compiled(z):
        return _apply(_erf, z, gradient, a, b, c)
    return a / (c * math.sqrt(math.pi)) * torch.exp(-((z / c) ** 2)) * gradient


def _apply(run: Any, z: Tensor, gradient: Tensor | None, *constants: float) -> Tensor:
    packed = pack(z)
    incoming = packed if gradient is None else pack(gradient.expand_as(z).to(z.dtype))
    out = empty(packed.shape)
    run(packed.ravel(), incoming.ravel(), gradient is not None, out.ravel(), *map(float, constants))
    return unpack(out, len(z))


@kernel
def _softplus(z: Any, gradient: Any, backward: bool, out: Any, unit: float, power: float) -> None:
    lowest = -math.inf if power == 1 else _LOWEST / power
    for k in prange(len(z) // WIDTH):
        i = k * WIDTH
        x = if_less(load(z, i), lowest, lowest, load(z, i))
        small = special.exp(0.0 - absolute(x))
        plus = if_less(x, 0.0, 0.0, x) + special.log1p(small)
        if power == 1:
            factor = spread(unit)
        elif power == 2:
            factor = plus * unit
        else:
            factor = special.exp(special.log(plus) * (power - 1)) * unit
        if backward:
            slope = if_less(x, 0.0, small, 1.0) / (1.0 + small) * factor * power
            store(out, i, slope * load(gradient, i))
        else:
            store(out, i, plus * factor)


@kernel
def _erf(z: Any, gradient: Any, backward: bool, out: Any, a: float, b: float, c: float) -> None:
    for k in prange(len(z) // WIDTH):
        i = k * WIDTH
        x = load(z, i) * (1 / c)
        if backward:
            slope = special.exp(0.0 - x * x) * (a / (c * math.sqrt(math.pi)))
            store(out, i, slope * load(gradient, i))
        else:
            store(out, i, (special.erf(x) + b) * (a / 2))
