"""The field z that has a given image as its activity, for maps that act pixel by pixel."""

import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.kernels.layout import chains_innermost
from torchpet.model import differentiable
from torchpet.model.posterior import Posterior
from torchpet.model.unknowns import Position, bound

_REACH = 16.0  # the bisection is in asinh z, and so covers |z| up to four million
_HALVINGS = {torch.float32: 30, torch.float64: 60}  # until rounding
_TOLERANCE = 1e-3  # relative: far above rounding, so that only a map's own bounds can exceed it


def field_of(posterior: Posterior, image: Tensor, at: Position) -> Tensor:
    """z with u(z) = ``image``. Autograd gets its first derivatives by the implicit function."""
    with torch.no_grad(), bound({name: white.detach() for name, white in at.items()}):
        wanted = chains_innermost(image.detach())
        _require_pixelwise(posterior, wanted)
        place = torch.zeros_like(wanted)
        for halving in range(1, _HALVINGS[image.dtype] + 1):
            is_low = posterior.activity(place.sinh()) < wanted
            place += (2 * is_low.to(place) - 1) * (_REACH / 2**halving)
        z = place.sinh()
        derivative = posterior.pull_back(z, torch.ones_like(z))
        reached = (posterior.activity(z) - wanted).abs() < _TOLERANCE * wanted
    if missed := int((~(reached & (derivative > 0))).sum()):
        raise InputError(
            f"The image has {missed:,} values that the reparametrization cannot give, so the prior "
            f"has no density there. The image runs from {float(wanted.min()):.3g} to "
            f"{float(wanted.max()):.3g}. Keep it above 0, and within any bounds that the map has. "
            "log_likelihood and expected_counts need no such care."
        )
    # A Newton step, whose own length is only rounding, has the derivatives of the exact inverse.
    step = (image - differentiable.activity(posterior, z, at)) / derivative
    return z + (step - step.detach())


def log_jacobian(posterior: Posterior, z: Tensor, at: Position) -> Tensor:
    """ln |∂u/∂z| for each of a batch. Its gradient takes autograd through ``forward`` twice."""
    is_wanted = z.requires_grad
    with torch.enable_grad():
        z = z if is_wanted else z.detach().requires_grad_()
        total = posterior.activity(z, at).sum()
        (derivative,) = torch.autograd.grad(total, z, create_graph=is_wanted)
    return derivative.log().flatten(1).sum(1, dtype=torch.float64)


def _require_pixelwise(posterior: Posterior, like: Tensor) -> None:
    """A diagonal Jacobian takes a gradient that is zero at a pixel to one that is zero there."""
    z = torch.zeros_like(like)
    chosen = torch.rand(z.shape[1:], generator=torch.Generator().manual_seed(0)).to(z) < 0.5
    if (posterior.pull_back(z, z + chosen) * ~chosen).any():
        raise InputError(
            "This reparametrization mixes pixels, as Softplus does with a smoothing above 0, so an "
            "image does not tell its field. Give z=..., or use Softplus(smoothing=0)."
        )
