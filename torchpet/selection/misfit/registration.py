"""Whether the μ-map lies where the activity does."""

import math

import numpy as np
import torch
from scipy import special
from scipy.ndimage import maximum_filter1d

from torchpet.errors.components import NoGradient
from torchpet.kernels.layout import chains_innermost
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.selection.misfit.directions import AIR, Sinogram
from torchpet.selection.misfit.marginal import marginal_scores
from torchpet.selection.misfit.scores import Score

_LEAST_SHIFT = 0.3  # bins
_SHIFT_ALARMS = 0.005  # above the others' rate, since a round body tells little of its shift
_RIM = 0.02  # of the sinogram's width
_LEAST_SPILL = 0.055  # of the typical line's trues
_ONE_SIDED = 0.7  # of the mean spill: the scanner's blur spills to all sides


def shift(target: Target, position: Position, fit: Sinogram, weights: np.ndarray) -> Score | None:
    """The score test of the μ-map's place, in x and y together."""
    if fit.attenuation is None:
        return None
    z = position["z"]
    changes = torch.from_numpy(np.stack([fit.stored(d * fit.live) for d in fit.shifts()])).to(z)
    stored = torch.from_numpy(fit.stored(weights)).to(z)
    try:
        scores, information, error = marginal_scores(
            target.given(position), z, chains_innermost(changes), stored
        )
    except NoGradient:
        return None
    if not (information > 0).all():
        return None
    x, y = (scores / information).tolist()
    evidence = _of_two(float((scores**2 / (information + error)).sum()))
    least = _LEAST_SHIFT * fit.spacing
    return Score(math.hypot(x, y), evidence, least, _toward(x, y), _SHIFT_ALARMS)


def spill(fit: Sinogram) -> Score | None:
    """Trues on the lines that just miss the μ-map's body, on one side more than on the other."""
    if fit.attenuation is None:
        return None
    body = fit.attenuation > AIR
    rim = maximum_filter1d(body, 2 * math.ceil(_RIM * len(fit.s)) + 1, axis=2) & ~body & fit.live
    side = -np.sign(np.gradient(fit.attenuation, axis=2))
    parts = [side * turn(fit.angles[:, None]) for turn in (np.cos, np.sin)]
    design = np.stack([np.ones(rim.sum()), *(part[rim] for part in parts)])
    if not rim.any() or np.linalg.matrix_rank(design @ design.T) < 3:
        return None
    fitter = np.linalg.solve(design @ design.T, design)
    level, x, y = fitter @ (fit.counts - fit.background)[rim]
    covariance = (fitter[1:] * fit.mean[rim]) @ fitter[1:].T
    evidence = _of_two(float([x, y] @ np.linalg.pinv(covariance) @ [x, y]))
    typical = np.average(fit.trues, weights=fit.trues)
    least = max(_LEAST_SPILL, _ONE_SIDED * level / typical)
    return Score(math.hypot(x, y) / typical, evidence, least, _toward(x, y))


def _of_two(chi2: float) -> float:
    """The normal deviate that is as rare as this χ² with two degrees of freedom."""
    return abs(float(special.ndtri_exp(-chi2 / 2 - math.log(2))))


def _toward(x: float, y: float) -> str:
    return f"toward {math.degrees(math.atan2(y, x)) % 360:.0f}° from the x axis"
