"""Matrix-free linear algebra on batches, whose first axis counts independent problems."""

from torchpet.linalg.conjugate_gradients import LinearMap, conjugate_gradients
from torchpet.linalg.derivatives import directional_derivative, hessian_product
from torchpet.linalg.subspace import Eigenpairs, block_subspace_iteration, subspace_iteration

__all__ = [
    "Eigenpairs",
    "LinearMap",
    "block_subspace_iteration",
    "conjugate_gradients",
    "directional_derivative",
    "hessian_product",
    "subspace_iteration",
]
