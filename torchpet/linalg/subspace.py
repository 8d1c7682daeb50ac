"""The leading eigenvectors of a matrix that is known only by its products with rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.linalg.conjugate_gradients import LinearMap

BlockMap = Callable[[list[Tensor]], list[Tensor]]

_DEPENDENT = 1e-4  # a direction whose squared length is this small, against the longest, repeats


class Eigenpairs(NamedTuple):
    """Ritz values of K A, falling, and the subspace in which they were found.

    The eigenvectors are w_i = K p_i, with ⟨p_i, w_j⟩ = δ_ij. Where K is the identity, p_i = w_i.
    """

    values: Tensor  # float64
    coefficients: Tensor  # of each eigenvector in the rows of a basis
    basis: Tensor
    dual_basis: Tensor

    def vectors(self, count: int) -> Tensor:
        """The first so many w_i, as rows."""
        return (self.coefficients[:count] @ self.basis.double()).to(self.basis)

    def duals(self, count: int) -> Tensor:
        """The first so many p_i, as rows."""
        return (self.coefficients[:count] @ self.dual_basis.double()).to(self.dual_basis)


def subspace_iteration(product: LinearMap, start: Tensor, iterations: int) -> Eigenpairs:
    """As many eigenpairs of the symmetric A as ``start`` has rows. ``product`` multiplies rows.

    Stored runs rebuild their outlines' modes with this, so the order and the signs of the vectors
    that it finds from a given start must not change.
    """
    return block_subspace_iteration(lambda rows: [product(rows[0])], [start], iterations)[0]


def block_subspace_iteration(
    product: BlockMap, start: list[Tensor], iterations: int, preconditioner: BlockMap | None = None
) -> list[Eigenpairs]:
    """The same for several diagonal blocks, whose products are cheaper when taken together.

    With a positive definite ``preconditioner`` K, the eigenpairs are those of K A. The list is
    then empty if a product is zero or not finite, since its row cannot be normalised.
    """
    products, found = start, list[Eigenpairs]()
    for _ in range(iterations):
        if preconditioner is None:
            duals = bases = [torch.linalg.qr(rows.T).Q.T for rows in products]
        else:
            if found:  # the Ritz vectors are orthogonal under K, which spares a factorisation
                pairs = zip(found, products, strict=True)
                products = [own.coefficients.to(rows) @ rows for own, rows in pairs]
            duals = [rows / rows.double().norm(dim=1, keepdim=True).to(rows) for rows in products]
            bases = preconditioner(duals)
        products = product(bases)
        if preconditioner is not None and not all(map(_can_be_normalised, products)):
            return []
        found = list(map(_rayleigh_ritz, duals, bases, products))
    return found


def _can_be_normalised(rows: Tensor) -> bool:
    return bool(rows.isfinite().all() and rows.any(dim=1).all())


def _rayleigh_ritz(duals: Tensor, basis: Tensor, products: Tensor) -> Eigenpairs:
    """The eigenpairs within the span of a basis. One that is its own dual is orthonormal."""
    if duals is basis:
        values, axes = torch.linalg.eigh((basis @ products.T).double())
    else:
        wide = basis.double()
        sizes, axes = torch.linalg.eigh(_symmetric(duals.double() @ wide.T))
        whitening = (axes / sizes.sqrt())[:, sizes > _DEPENDENT * sizes[-1]]
        projected = whitening.T @ (wide @ products.double().T) @ whitening
        values, axes = torch.linalg.eigh(_symmetric(projected))
        axes = whitening @ axes
    return Eigenpairs(values.flip(0), axes.flip(1).T, basis, duals)


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2
