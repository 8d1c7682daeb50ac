"""Learning the blur of a reparametrization, by the evidence."""

import math

from torchpet.model.component import Component
from torchpet.model.learning.observation import Observation
from torchpet.model.learning.update import Proposal, Update, clip

_MOST = 0.1  # the blur's variance in cells²: more would rule out unresolved detail
_LARGEST_STEP = 0.02  # in cells²
_DAMPING = 1.0  # added to the scoring step's curvature, since the chains lag behind
_CAUTION = 6  # over Σγ, off each step: with few counts, err to the sharper side
_LONG = 0.1  # of the grid's width: the length that the blur is judged against


class SmoothingUpdate(Update):
    """Learns ``smoothing``, the sd of a Gaussian blur.

    A blur of variance b multiplies a mode's v by exp(-b k²), so it is learnt as the spectrum is.
    It is judged against a long length. A short one with a blur fits sharp, thin structures too,
    but would wrongly rule out all detail finer than the resolution.
    """

    def __init__(self, reparametrization: Component) -> None:
        self._reparametrization = reparametrization

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        step = _scoring_step(seen) - _CAUTION / seen.evidence.effective_dof
        variance = (self._reparametrization.hyperparameters["smoothing"] / seen.cell) ** 2
        variance = clip(variance + clip(step, -_LARGEST_STEP, _LARGEST_STEP), 0, _MOST)
        return Proposal({"smoothing": seen.cell * math.sqrt(variance)})


def _scoring_step(seen: Observation) -> float:
    """Fisher's scoring step for the blur's variance in cells², at the best scale of the prior.

    It is the gap between the means of ∂ ln v / ∂ b under m²/v and under γ, over their variance.
    """
    evidence, grid = seen.evidence, seen.grid
    long = _LONG * max(grid.shape[-2:]) * grid.pixel_size
    dof = evidence.expected_signal * seen.resolved
    signal = evidence.signal / evidence.spectrum_ratio(long) * seen.resolved
    # It is judged within the planes, since a thin stack can look smooth across them.
    wanted, found = (x.sum((-2, -1), True) for x in (dof, signal))
    signal = signal * wanted.clamp_min(0) / found.clamp_min(1e-20)
    if not (dof.sum() > 1 and signal.sum() > 0):
        return 0.0
    centred = (dof * seen.squared_frequencies).sum() / dof.sum() - seen.squared_frequencies
    gap = float((signal * centred).sum() / signal.sum())
    return gap / (max(float((dof * centred**2).sum() / dof.sum()), 0) + _DAMPING)
