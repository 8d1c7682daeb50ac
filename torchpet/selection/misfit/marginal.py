"""Score tests of the marginal likelihood, in which the prior restrains what the image absorbs."""

import torch
from torch import Tensor

from torchpet.kernels.chains import inner
from torchpet.kernels.layout import chains_innermost
from torchpet.model.target import Target
from torchpet.sampling.preconditioner import Multilevel

_STEPS = 12  # each costs a gradient. Too few only overstate the variance
_NUDGE = 0.02  # the largest change in z, for derivatives by differences


def marginal_scores(
    target: Target, z: Tensor, changes: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For a batch of ``changes`` d in a sinogram: the scores, their information and their error².

    The score is the posterior mean of dᵀW(y - θ), over the chains at ``z``. The energy's gradient
    has a mean of zero, and adding it along the field that best mimics d cancels most of the
    chains' noise.
    """
    own, means = next(target.posterior.data.expected(target.posterior.activity(z)))
    gradients = target.gradient(z)
    scores = ((own.counts - means) * weights).flatten(1) @ changes.flatten(1).T
    with target.at_mean():
        preconditioner = Multilevel(target.gaussian).learnt(gradients, 1.0)
        fields, information = _mimic(target, z.mean(0), changes, weights, preconditioner)
    scores = (scores + gradients.flatten(1) @ fields.flatten(1).T).double()
    # One chain cannot tell its own error, which is at most of the score's own size.
    error = scores.var(0) / len(z) if len(z) > 1 else information
    return scores.mean(0), information, error


def _mimic(
    target: Target, z: Tensor, changes: Tensor, weights: Tensor, preconditioner: Multilevel
) -> tuple[Tensor, Tensor]:
    """The v that minimise ‖d - M J v‖² + vᵀQv, by conjugate gradients, and those minima."""
    posterior, data, project = target.posterior, target.posterior.data, target.gaussian.project
    prior = Target(posterior, data=False, keep=lambda term: term.is_smooth)
    z, factors = chains_innermost(torch.stack([z] * len(changes))), data.likelihood.factors
    image, force = posterior.activity(z), prior.gradient(z)

    def pulled(change: Tensor) -> Tensor:
        back = data.back_project(iter([chains_innermost(change * (factors * weights))]))
        return project(posterior.pull_back(z, back))

    def each(values: Tensor) -> Tensor:
        return values.to(z).reshape(-1, *[1] * (z.ndim - 1))

    left, fields = pulled(changes), torch.zeros_like(z)
    least = (changes * weights * changes).flatten(1).sum(1, dtype=torch.float64)
    direction, last = torch.zeros_like(z), torch.ones_like(least)
    for _ in range(_STEPS):
        step = preconditioner(left)
        energy = inner(step, left).clamp_min(1e-30)
        direction, last = step + each(energy / last) * direction, energy
        size = each(_NUDGE / direction.abs().flatten(1).amax(1).clamp_min(1e-20))
        nudged = z + size * direction
        own, moved = next(data.expected((posterior.activity(nudged) - image) / _NUDGE))
        product = (pulled(moved - own.background) * _NUDGE + prior.gradient(nudged) - force) / size
        curvature = inner(direction, product)
        length = torch.where(curvature > 0, energy / curvature, 0)
        fields, left = fields + each(length) * direction, left - each(length) * product
        least = least - length * energy
    return fields, least
