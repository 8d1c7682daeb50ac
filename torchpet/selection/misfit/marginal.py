"""Score tests of the marginal likelihood, in which the prior restrains what the image absorbs."""

import torch
from torch import Tensor

from torchpet.kernels.layout import chains_innermost
from torchpet.linalg import conjugate_gradients, directional_derivative
from torchpet.model.target import Target
from torchpet.sampling.preconditioner import Multilevel

_STEPS = 12  # each costs a gradient. Too few only overstate the variance
_NUDGE = 0.02  # the largest change in z, for derivatives by differences


def marginal_scores(
    target: Target, z: Tensor, changes: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For a batch of ``changes`` d in a sinogram: the scores, their information and their error².

    The score is the posterior mean of dᵀW(y - θ), over the chains at ``z``, for whose
    unknowns the ``target`` is conditional. The energy's gradient has a mean of zero, and adding
    it along the field that best mimics d cancels most of the chains' noise.
    """
    posterior, at = target.posterior, target.at
    own, means = next(posterior.data.expected(posterior.activity(z, at), at))
    gradients = target.gradient(z)
    scores = ((own.counts - means) * weights).flatten(1) @ changes.flatten(1).T
    preconditioner = Multilevel(target.gaussian).learnt(gradients, 1.0)
    fields, information = _mimic(target.given_mean(), z.mean(0), changes, weights, preconditioner)
    scores = (scores + gradients.flatten(1) @ fields.flatten(1).T).double()
    # One chain cannot tell its own error, which is at most of the score's own size.
    error = scores.var(0) / len(z) if len(z) > 1 else information
    return scores.mean(0), information, error


def _mimic(
    target: Target, z: Tensor, changes: Tensor, weights: Tensor, preconditioner: Multilevel
) -> tuple[Tensor, Tensor]:
    """The v that minimise ‖d - M J v‖² + vᵀQv, by conjugate gradients, and those minima."""
    posterior, data, at = target.posterior, target.posterior.data.local, target.at
    prior = target.prior_alone().only(lambda term: term.is_smooth)
    z, factors = chains_innermost(torch.stack([z] * len(changes))), data.likelihood.factors

    def image_and_force(field: Tensor) -> list[Tensor]:
        return [posterior.activity(field, at), prior.gradient(field)]

    def back(change: Tensor) -> Tensor:
        in_u = data.back_project([chains_innermost(change * (factors * weights))], at)
        return target.gaussian.project(posterior.pull_back(z, in_u, at))

    here = image_and_force(z)

    def product(direction: Tensor) -> Tensor:
        image, force = directional_derivative(image_and_force, [z], [direction], _NUDGE, here)
        return back(factors * next(data.each(data.model.line_integrals(image), at))) + force

    fields, explained = conjugate_gradients(product, back(changes), preconditioner, _STEPS)
    whole = (changes * weights * changes).flatten(1).sum(1, dtype=torch.float64)
    return fields, whole - explained
