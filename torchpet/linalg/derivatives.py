"""Derivatives along a batch of directions, by finite differences."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpet.linalg.conjugate_gradients import LinearMap


def directional_derivative(
    function: Callable[..., Sequence[Tensor]],
    point: Sequence[Tensor],
    direction: Sequence[Tensor],
    step: float,
    at_point: Sequence[Tensor] | None = None,
) -> list[Tensor]:
    """d/dt ``function(*(point + t direction))`` at t = 0, for each of the function's results.

    Each direction is scaled so that its largest element is ``step``, which should be well above
    rounding and within the function's linear range. The differences are central, or one-sided and
    half as dear if the function's values ``at_point`` are given.
    """
    largest = torch.stack([d.abs().amax(tuple(range(1, d.ndim))) for d in direction]).amax(0)
    t = step / largest.clamp_min(1e-20)

    def moved(by: Tensor) -> Sequence[Tensor]:
        return function(*(x + _over(by, d) * d for x, d in zip(point, direction, strict=True)))

    ahead = moved(t)
    behind, span = (moved(-t), 2 * t) if at_point is None else (at_point, t)
    return [(a - b) / _over(span, a) for a, b in zip(ahead, behind, strict=True)]


def hessian_product(gradient: LinearMap, point: Tensor, step: float) -> LinearMap:
    """Multiplies by the derivative of ``gradient`` at ``point``, for one gradient each time.

    ``point`` is a batch of one, or has a row for each direction.
    """
    here = [gradient(point)]
    return lambda d: directional_derivative(lambda x: [gradient(x)], [point], [d], step, here)[0]


def _over(values: Tensor, batch: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (batch.ndim - 1))
