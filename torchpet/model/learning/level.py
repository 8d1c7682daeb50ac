"""Learning how the activity's variation grows with its level.

One weight of the edge term suits an object whose z varies alike everywhere. A folded cortex beside
a flat, faint neck is no such object: the neck would stiffen the cortex, whose intervals would then
be too narrow. So W is multiplied by ℓ^(-α), where ℓ is the level of a pixel's neighbourhood.
"""

import math

from torch import Tensor

from torchpet.kernels.separable import blur
from torchpet.model.learning.observation import Observation
from torchpet.model.learning.update import clip

_NEIGHBOURHOOD = 2.0  # cells: the window is wide enough to average over unresolved folds
_FAINT = 0.05  # of the typical activity, below which all levels count alike
# α lies between 0, where the sd of u goes as √u, and 1, where it is proportional to u.
_EXPONENTS, _PRIOR_SD = (0.0, 1.0), 0.5


def log_level(seen: Observation) -> Tensor:
    """ln ℓ, less its mean over the degrees of freedom, so that α leaves the weights alone."""
    sigmas = [_NEIGHBOURHOOD * seen.cell / h for h in seen.grid.spacing]
    logs = (blur(seen.relative_activity[None], sigmas)[0] + _FAINT).log()
    dof = seen.evidence.local_dof
    mean = (logs * dof).sum() / dof.sum().clamp_min(1)
    return logs - mean.clamp(logs.min(), logs.max())


def next_exponent(exponent: float, logs: Tensor, energy: Tensor, dof: Tensor) -> float:
    """A Newton step of α on the log evidence, given the term's ``energy`` at each pixel.

    At the top, the energy and the degrees of freedom are spread alike over the levels.
    """
    gradient = float((logs * energy).sum() / energy.sum() * dof.sum().clamp_min(0)) / 2
    curvature = max(float((logs**2 * dof).sum()), 0) / 2
    step = (gradient - exponent / _PRIOR_SD**2) / (curvature + 1 / _PRIOR_SD**2)
    return clip(exponent + step, *_EXPONENTS) if math.isfinite(step) else exponent
