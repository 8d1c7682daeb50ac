"""The few directions that limit HMC's step size, and their removal from a preconditioner."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.kernels.low_rank import add_rows, row_products
from torchpet.state import Stateful

_RANK = 32  # two batches of lanes; each direction adds to the cost of every step
_ITERATIONS = 4  # of the subspace, which need only be near the stiff directions
_PIXELS_PER_DIRECTION = 8  # at least, so that a tiny image keeps a bulk to be compared with
_NUDGE = 0.05  # the largest change of z in a difference: above rounding, and still near linear
_DEPENDENT = 1e-4  # a direction this short, against the longest, repeats the others
_BELOW_THE_REST = 0.7  # the stiff ones end this far below the softest that were found reliably
_SOFT = 4.0  # an eigenvalue that is no obstacle, for the bulk lies near 1

LinearMap = Callable[[Tensor], Tensor]


class Deflation(Stateful):
    """Turns K into K - Σ (1 - c_i) w_i w_iᵀ, which scales the eigenvalue of K H along w_i by c_i.

    Every line sums over the whole object, so the misfit's Hessian H is stiffest in the broadest
    patterns of activity. The w_i = K p_i are eigenvectors of K H with ⟨p_i, w_j⟩ = δ_ij.
    """

    stateful = ("momenta", "directions", "kept")

    def __init__(self) -> None:
        self.momenta = self.directions = self.kept = torch.zeros(0)

    def of_product(self, product: Tensor, gradient: Tensor) -> Tensor:
        """Deflate K g."""
        return self._subtract(product, self.directions, gradient, 1 - self.kept)

    def of_velocity(self, velocity: Tensor) -> Tensor:
        """Deflate a draw from N(0, K)."""
        return self._subtract(velocity, self.momenta, velocity, 1 - self.kept.sqrt())

    def _subtract(self, x: Tensor, duals: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        return add_rows(x, self.directions, -shares * row_products(duals, y)) if len(shares) else x


def stiff_directions(inverse_mass: LinearMap, misfit_gradient: LinearMap, z: Tensor) -> Deflation:
    """Subspace iteration, with H taken by differences of the gradient at the image z."""
    found, rank = Deflation(), min(_RANK, z.numel() // _PIXELS_PER_DIRECTION)
    if rank < 2:
        return found
    here = misfit_gradient(z[None])

    def hessian(directions: Tensor) -> Tensor:
        size = _NUDGE / directions.abs().amax(tuple(range(1, z.ndim + 1)), keepdim=True)
        return (misfit_gradient(z + size * directions) - here) / size

    def each(function: LinearMap, rows: Tensor) -> Tensor:
        batches = rows.to(z).reshape(-1, *z.shape).split(WIDTH)
        return torch.cat([function(chains_innermost(b)).flatten(1) for b in batches]).double()

    start = torch.randn(rank, z.numel(), generator=torch.Generator().manual_seed(0))
    pushed = start.to(z).double()
    for _ in range(_ITERATIONS):
        momenta = pushed / pushed.norm(dim=1, keepdim=True)
        directions = each(inverse_mass, momenta)
        pushed = each(hessian, directions)
        if not (pushed.isfinite().all() and pushed.any(dim=1).all()):
            return found
        sizes, axes = torch.linalg.eigh(_symmetric(momenta @ directions.T))
        basis = (axes / sizes.sqrt())[:, sizes > _DEPENDENT * sizes[-1]]
        values, axes = torch.linalg.eigh(_symmetric(basis.T @ directions @ pushed.T @ basis))
        change = (basis @ axes).T
        pushed = change @ pushed
    level = max(_BELOW_THE_REST * float(values[len(values) // 8]), _SOFT)
    stiff = values > level
    found.momenta, found.directions = ((change[stiff] @ x).to(z) for x in (momenta, directions))
    found.kept = (level / values[stiff]).to(z)
    return found


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2
