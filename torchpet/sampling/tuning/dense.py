"""A dense inverse mass, for a small image with very many counts.

Such counts pin some patterns a thousand times as tightly as others that cover the same pixels at
the same scale. No map of scales can tell those apart, but the whole Hessian can.
"""

import copy

import torch
from torch import Tensor

from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.model.target import Target
from torchpet.sampling.deflation import Deflation, Slabs
from torchpet.sampling.preconditioner import Multilevel

_MOST_PIXELS = 2500  # a fit takes a gradient for each, and a product with K their square
_LEAST_COUNTS = 5000  # for each pixel: with fewer, the pyramid does as well for its cost
_SOFTEST = 1e-2  # of the eigenvalues of K H: rounding hides smaller ones until the next fit
_NULL = 1e-10  # of K's largest eigenvalue: a direction in which z does not move


def suits(target: Target) -> bool:
    """Whether a dense inverse mass is worth its cost."""
    pixels = target.posterior.start.numel()
    if not target.has_data or target.gaussian.truncated or pixels > _MOST_PIXELS:
        return False
    return float(target.posterior.data.total_counts()) > _LEAST_COUNTS * pixels


def is_dense(inverse_mass: object) -> bool:
    """Whether it came from ``whitened``, which alone lengthens any direction."""
    return isinstance(inverse_mass, Multilevel) and bool((inverse_mass.deflation.kept > 1).any())


def whitened(inverse_mass: Multilevel, target: Target, z: Tensor) -> Multilevel:
    """With K near the inverse of the energy's Hessian H, averaged over the chains at z.

    H comes from differences of gradients, one sd of the present K apart. The result is the same
    pyramid, with a deflation that scales all of its directions.
    """
    root = _root(inverse_mass, z)
    signs = (-1.0) ** torch.arange(len(z)).to(z)[:, None]
    here, columns = target.gradient(z), []
    for direction in root.T.to(z):
        moved = chains_innermost(z + (signs * direction).reshape(z.shape))
        columns.append((signs * (target.gradient(moved) - here).flatten(1)).mean(0))
    hessian = torch.stack(columns).double() @ root
    if not hessian.isfinite().all():
        return inverse_mass
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    wanted = root @ vectors / values.abs().clamp_min(_SOFTEST).sqrt()

    new = copy.copy(inverse_mass)
    new.deflation, new.slabs = Deflation(), Slabs()
    root = _root(new, z)
    dual = root / root.square().sum(0)  # its columns are orthogonal
    relative = dual.T @ wanted
    kept, axes = torch.linalg.eigh(relative @ relative.T)
    new.deflation.momenta, new.deflation.directions = (
        (basis @ axes).T.to(z).contiguous() for basis in (dual, root)
    )
    new.deflation.kept = kept.clamp_min(_SOFTEST**2).to(z)
    return new


def _root(inverse_mass: Multilevel, z: Tensor) -> Tensor:
    """R, with R Rᵀ = K, in float64."""
    units = torch.eye(z[0].numel()).to(z).reshape(-1, *z.shape[1:])
    rows = [inverse_mass(chains_innermost(batch)).flatten(1) for batch in units.split(WIDTH)]
    values, vectors = torch.linalg.eigh(torch.cat(rows).double())
    moves = values.abs() > _NULL * values.max()
    return vectors[:, moves] * values[moves].abs().sqrt()
