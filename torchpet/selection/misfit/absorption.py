"""Taking out of a change in the counts whatever a change in the image could explain."""

import torch
from torch import Tensor

from torchpet.model.data_term import DataTerm

_STEPS = 16  # each costs a gradient
_FLOOR = 0.01  # of the activity at which a typical count was emitted: empty pixels may move too


def unabsorbed(
    data: DataTerm,
    image: Tensor,
    changes: list[Tensor],
    weights: list[Tensor],
    floor: float = _FLOOR,
) -> list[Tensor]:
    """The residuals of least-squares fits of images to ``changes``, which are overwritten.

    Changes and weights come piece by piece, and the changes are batches. The fit is by conjugate
    gradients, scaled as MLEM's steps are at ``image``. It has no prior, so it takes out the
    prior's bias too, and stopping early is its only restraint.
    """
    sensitivity = data.back_project(own.factors[None] for own in data.likelihoods)
    emitted = image * sensitivity
    typical = (emitted * image).sum() / emitted.sum()
    scale = (image + floor * typical) / sensitivity.clamp_min(0.05 * sensitivity.max())
    pulls = [own.factors * weight for own, weight in zip(data.likelihoods, weights, strict=True)]
    direction, last = None, None
    for _ in range(_STEPS):
        slope = data.back_project(c * pull for c, pull in zip(changes, pulls, strict=True))
        step = scale * slope
        energy = _sums(step * slope)
        if direction is not None and last is not None:
            step += _each(energy / last, step) * direction
        direction, last = step, energy.clamp_min(1e-30)
        # At the image's own size, the trues are not lost in rounding beside the background.
        gain = typical / (_sums(step.square()) / image.numel()).sqrt().clamp_min(1e-20)
        moves = [mean.sub_(own.background) for own, mean in data.expected(_each(gain, step) * step)]
        curvature = torch.stack([_sums(m * w * m) for m, w in zip(moves, weights, strict=True)])
        length = gain * energy / curvature.sum(0).clamp_min(1e-30)
        for change, move in zip(changes, moves, strict=True):
            change.addcmul_(move, _each(length, move), value=-1)
    return changes


def _sums(batch: Tensor) -> Tensor:
    return batch.sum(tuple(range(1, batch.ndim)))


def _each(values: Tensor, batch: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (batch.ndim - 1))
