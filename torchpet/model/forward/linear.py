"""Linear maps that come with their own adjoint."""

from typing import Any

import torch
from torch import Tensor

from torchpet.linalg import LinearMap


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Any, adjoint: Any) -> Tensor:
        ctx.pair = adjoint, apply
        return apply(x.detach()).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear(gradient, *ctx.pair), None, None


def linear(x: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
    """``apply(x)``. Autograd goes back through ``adjoint``, so that both stay compiled."""
    return _Linear.apply(x, apply, adjoint) if x.requires_grad else apply(x)
