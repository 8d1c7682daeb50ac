"""The parts of a posterior as functions that autograd can differentiate.

The components supply their own derivatives, which are compiled, and which a user may have written
without PyTorch. Here they are handed to autograd. Every tensor has a first axis of one length.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchpet.kernels.layout import chains_innermost
from torchpet.model.component import pull_back
from torchpet.model.posterior import Posterior
from torchpet.model.unknowns import Gradients, Position, bound

#: From x and the gradient with respect to a function's result, to that with respect to x. The
#: gradients with respect to the unknowns are added into the dict.
_Backward = Callable[[Tensor, Tensor, Gradients], Tensor]


class _Function(torch.autograd.Function):
    """A function of a batch x and of the unknowns' white values, with a given first derivative."""

    @staticmethod
    def forward(
        ctx: Any, forward: Any, backward: _Backward, names: list[str], x: Tensor, *whites: Tensor
    ) -> Tensor:
        ctx.given_backward, ctx.names = backward, names
        ctx.save_for_backward(x, *whites)
        with bound({name: white.detach() for name, white in zip(names, whites, strict=True)}):
            return forward(chains_innermost(x.detach())).clone(
                memory_format=torch.contiguous_format
            )

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, *whites = (saved.detach() for saved in ctx.saved_tensors)
        at = dict(zip(ctx.names, whites, strict=True))
        wanted = zip(ctx.names, ctx.needs_input_grad[4:], strict=True)
        into = {name: torch.zeros_like(at[name]) for name, is_wanted in wanted if is_wanted}
        with bound(at):
            in_x = ctx.given_backward(chains_innermost(x), gradient.detach(), into)
        return None, None, None, in_x, *(into.get(name) for name in at)


def _apply(forward: Callable[..., Tensor], backward: _Backward, x: Tensor, at: Position) -> Tensor:
    return _Function.apply(forward, backward, list(at), x, *at.values())


def _energy(
    value: Callable[[Tensor], Tensor],
    gradient: Callable[[Tensor, Gradients], Tensor],
    x: Tensor,
    at: Position,
) -> Tensor:
    """A function with one value for each of the batch."""

    def backward(x: Tensor, weights: Tensor, into: Gradients) -> Tensor:
        def weighted(batch: Tensor) -> Tensor:
            return weights.to(batch).reshape(-1, *[1] * (batch.ndim - 1)) * batch

        in_x = gradient(x, into)
        into.update({name: weighted(part) for name, part in into.items()})
        return weighted(in_x)

    return _apply(value, backward, x, at)


def activity(posterior: Posterior, z: Tensor, at: Position) -> Tensor:
    """The image u of a field z."""

    def backward(z: Tensor, gradient: Tensor, into: Gradients) -> Tensor:
        return posterior.pull_back(z, chains_innermost(gradient), into=into)

    return _apply(posterior.activity, backward, z, at)


def data_energy(posterior: Posterior, image: Tensor, at: Position) -> Tensor:
    """Φ(u), minus the log likelihood."""

    def gradient(image: Tensor, into: Gradients) -> Tensor:
        return posterior.data.evaluate(image, value=False, gradient=True, into=into)[1]

    return _energy(posterior.data, gradient, image, at)


def prior_energy(posterior: Posterior, z: Tensor, at: Position) -> Tensor:
    """Minus the log prior of z. A truncated expansion sees only the part within its modes."""
    gaussian = posterior.prior.gaussian
    terms = [term for term in posterior.terms.values() if term.is_active]

    def within_modes(z: Tensor) -> Tensor:
        return gaussian.field(gaussian.whiten(z)) if gaussian.truncated else z

    def value(z: Tensor) -> Tensor:
        z = within_modes(z)
        return sum((term(z) for term in terms), start=gaussian(z))

    def gradient(z: Tensor, into: Gradients) -> Tensor:
        z = within_modes(z)
        for term in terms:
            posterior.unknowns.add_gradients(into, term, z)
        return gaussian.project(sum((t.gradient(z) for t in terms), start=gaussian.gradient(z)))

    return _energy(value, gradient, z, at)


def expected_counts(posterior: Posterior, image: Tensor, at: Position) -> Tensor:
    """θ(u) in the shape of the scan's counts, and 0 in the bins that are not live."""
    model = posterior.data.local.model

    def forward(image: Tensor) -> Tensor:
        return torch.cat([own.live * mean for own, mean in model.expected(image)], 1)

    def backward(image: Tensor, gradient: Tensor, into: Gradients) -> Tensor:
        parts = gradient.split([len(block.likelihood.live) for block in model.blocks], 1)
        back = torch.zeros_like(image)
        image, unsharpened = model.sharpening.with_backward(image)
        for block, integrals, part in zip(
            model.blocks, model.line_integrals(image), parts, strict=True
        ):
            expected, part = block.likelihood.expected, block.likelihood.live * part
            block.unknowns.add_gradients(into, expected, integrals, part)
            along = chains_innermost(pull_back(expected, integrals, part))
            if model.is_opaque:
                model.unknowns.add_gradients(into, block.projection.project, image, along)
            back = back + block.projection.back_project(along)
        if not model.is_opaque:
            model.unknowns.add_gradients(into, model.transform, image, back)
        return unsharpened(model.transform_adjoint(back))

    return _apply(forward, backward, image, at)
