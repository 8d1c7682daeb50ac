"""Solving A x = b for a batch of right sides, where A is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpet.kernels.chains import inner

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradients(
    product: LinearMap,
    right_side: Tensor,
    preconditioner: LinearMap,
    iterations: int,
    converged: Callable[[list[Tensor]], bool] | None = None,
) -> tuple[Tensor, Tensor]:
    """Preconditioned conjugate gradients from x = 0. Returns x, and bᵀx in float64.

    ``product`` multiplies by the symmetric A, and ``preconditioner`` by an approximation of its
    inverse. Each iteration takes one of each, and lowers xᵀA x - 2 bᵀx; bᵀx is the whole decrease.
    ``converged`` is shown the decrease after 0, 1, 2... iterations, and may end them early.
    No step is taken along a direction whose curvature is not positive and finite.
    """
    solution, residual = torch.zeros_like(right_side), right_side
    direction = preconditioner(residual)
    norm = inner(residual, direction)
    decreases = [torch.zeros_like(norm)]
    for iteration in range(1, iterations + 1):
        image = product(direction)
        length = (norm / inner(direction, image)).nan_to_num(0, 0, 0).clamp_min(0)
        solution = solution + _scaled(length, direction)
        decreases.append(decreases[-1] + length * norm)
        if iteration == iterations or (converged is not None and converged(decreases)):
            break
        residual = residual - _scaled(length, image)
        preconditioned, last_norm = preconditioner(residual), norm
        norm = inner(residual, preconditioned)
        direction = preconditioned + _scaled(norm / last_norm, direction)
    return solution, decreases[-1]


def _scaled(factors: Tensor, batch: Tensor) -> Tensor:
    return factors.nan_to_num(0, 0, 0).to(batch).reshape(-1, *[1] * (batch.ndim - 1)) * batch
