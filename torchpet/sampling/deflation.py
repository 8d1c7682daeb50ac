"""The few directions that limit HMC's step size, and their removal from a preconditioner."""

import itertools
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.chains import combined
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.kernels.low_rank import add_rows, row_products
from torchpet.linalg import LinearMap, block_subspace_iteration, hessian_product
from torchpet.state import Stateful

_RANK = 32  # two batches of lanes; each direction adds to the cost of every step
_ITERATIONS = 4  # of the subspace, which need only be near the stiff directions
_PIXELS_PER_DIRECTION = 8  # at least, so that a tiny image keeps a bulk to be compared with
_STEP = 0.05  # the largest change of z in a difference: above rounding, and still near linear
_BELOW_THE_REST = 0.7  # the stiff ones end this far below the softest that were found reliably
_SOFT = 4.0  # an eigenvalue that is no obstacle, for the bulk lies near 1
_SLAB = 8  # planes, about: so many have no more stiff directions than the rank
_TOO_STIFF = 30.0  # an eigenvalue that, if it is still left, shortens the step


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

    def _subtract(self, x: Tensor, duals: Tensor, y: Tensor, reductions: Tensor) -> Tensor:
        return (
            add_rows(x, self.directions, -reductions * row_products(duals, y))
            if len(reductions)
            else x
        )


class Slabs(Stateful):
    """Turns K into A K Aᵀ, where A = 1 - Σ (1 - √c_i) w_i p_iᵀ within each slab of planes.

    The stiff directions grow in number with the planes. Those of a slab cost each voxel as much
    as the whole volume's do. They are only near K H's eigenvectors, but any A leaves HMC exact.
    """

    stateful = ("momenta", "directions", "reductions")

    def __init__(self) -> None:
        self.momenta: list[Tensor] = []
        self.directions: list[Tensor] = []
        self.reductions: list[Tensor] = []

    def of_gradient(self, gradient: Tensor) -> Tensor:
        """Aᵀ g."""
        if not self.reductions:
            return gradient
        return self._subtract(combined((1, gradient)), self.momenta, self.directions)

    def of_velocity(self, velocity: Tensor) -> Tensor:
        """A v, which uses v up."""
        return (
            self._subtract(velocity, self.directions, self.momenta) if self.reductions else velocity
        )

    def _subtract(self, x: Tensor, rows: list[Tensor], duals: list[Tensor]) -> Tensor:
        flat = x.flatten(1)
        parts = flat.split([own.shape[1] for own in rows], 1)
        for part, own, dual, reductions in zip(parts, rows, duals, self.reductions, strict=True):
            if len(reductions):
                less = add_rows(part, own, -reductions * row_products(dual, part))
                if less.data_ptr() != part.data_ptr():
                    part.copy_(less)
        return flat.unflatten(1, x.shape[1:])


class _Stiff(NamedTuple):
    momenta: Tensor
    directions: Tensor
    kept: Tensor
    level: float  # the eigenvalue that they are brought down to


def stiff_directions(
    inverse_mass: LinearMap, misfit_gradient: LinearMap, z: Tensor, may_cut: bool
) -> tuple[Deflation, Slabs]:
    """At the image z: of the whole, or else, if too many are left and it ``may_cut``, of slabs."""
    whole, slabs = Deflation(), Slabs()
    found = _search(inverse_mass, misfit_gradient, z, [slice(0, z.numel())])
    count = round(len(z) / _SLAB) if may_cut and z.ndim == 3 else 1
    if found and found[0].level > _TOO_STIFF and count > 1:
        cuts = [len(z) * k // count * z[0].numel() for k in range(count + 1)]
        parts = list(itertools.starmap(slice, itertools.pairwise(cuts)))
        # Every other slab at a time, since K joins neighbours.
        even, odd = (_search(inverse_mass, misfit_gradient, z, parts[k::2]) for k in (0, 1))
        if even and odd:
            for k in range(count):
                momenta, directions, kept, _ = (even, odd)[k % 2][k // 2]
                slabs.momenta.append(momenta)
                slabs.directions.append(directions)
                slabs.reductions.append(1 - kept.sqrt())
            return whole, slabs
    if found:
        whole.momenta, whole.directions, whole.kept, _ = found[0]
    return whole, slabs


def _search(
    inverse_mass: LinearMap, misfit_gradient: LinearMap, z: Tensor, parts: list[slice]
) -> list[_Stiff]:
    """Subspace iteration in each part of the flat pixels, with H by differences of the gradient.

    It finds nothing if the image is too small, or the misfit is flat or not finite.
    """
    rank = min(_RANK, *((part.stop - part.start) // _PIXELS_PER_DIRECTION for part in parts))
    if rank < 2:
        return []
    hessian = hessian_product(misfit_gradient, z[None], _STEP)

    def each(function: LinearMap, blocks: list[Tensor]) -> list[Tensor]:
        rows = z.new_zeros(rank, z.numel())
        for part, block in zip(parts, blocks, strict=True):
            rows[: len(block), part] = block
        batches = rows[: max(map(len, blocks))].reshape(-1, *z.shape).split(WIDTH)
        rows = torch.cat([function(chains_innermost(batch)).flatten(1) for batch in batches])
        return [rows[: len(block), part] for part, block in zip(parts, blocks, strict=True)]

    start = torch.randn(rank, z.numel(), generator=torch.Generator().manual_seed(0)).to(z)
    blocks, found = [start[:, part] for part in parts], []
    for pairs in block_subspace_iteration(
        partial(each, hessian), blocks, _ITERATIONS, partial(each, inverse_mass)
    ):
        values = pairs.values
        level = max(_BELOW_THE_REST * float(values[-1 - len(values) // 8]), _SOFT)
        count = int((values > level).sum())
        kept = (level / values[:count]).to(z)
        found.append(_Stiff(pairs.duals(count), pairs.vectors(count), kept, level))
    return found
