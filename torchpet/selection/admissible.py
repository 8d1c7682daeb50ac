"""The TV weights that the scan admits: those whose p_b lies between 0.1 and 0.7."""

import numpy as np
import torch

from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.sampling.chains import Chains
from torchpet.sampling.hmc import HMC
from torchpet.sampling.warm_up import Choice, Stage
from torchpet.selection.predictive import predictive_fit

LEAST, MOST = 0.1, 0.7
CUT_SHORT = "prior.tv_weight=auto did not finish, and the value that it had reached was used."
_PATH_LENGTH = 1.5  # enough for sums over all pixels, which is all that these chains estimate
_WARMUP, _SETTLE, _MEASURE = 16, 4, 6  # steps: at first, then at each λ
_ENDLESS = 1000  # steps of tuning, far more than these chains take
_RISE = 0.01  # in p_b, that noise alone can make
_REPLICATES = 4  # of the counts, for each draw
LADDER = [2.0**k for k in range(-2, 7)]  # in units of ``scale``


def following(target: Target) -> Chains:
    """Chains that never stop tuning, because their target keeps changing."""
    return Chains(HMC(path_length=_PATH_LENGTH), target, _ENDLESS, refits=(_WARMUP // 2,))


class AdmissibleSearch(Stage):
    """Measures p_b at λ = 0 and up a ladder of doublings until it has fallen, then at its edge.

    The ladder's unit, ``scale``, is the number of modes over the mean TV of the draws at λ = 0.
    That is about where the TV term starts to narrow them, on any grid and in any unit.
    """

    stateful = ("steps", "scale", "weights", "p_values", "measured", "refining")
    learns = True

    def __init__(self, posterior: Posterior) -> None:
        steps = _WARMUP + (len(LADDER) + 2) * (_SETTLE + _MEASURE)
        super().__init__(
            following(Target(posterior, unknowns=posterior.learning_unknowns())), steps
        )
        self._posterior, self.notes = posterior, [CUT_SHORT]
        self.scale, self.refining = 1.0, False
        self.weights: list[float] = []
        self.p_values: list[float] = []
        self.measured: list[float] = []  # at the λ in force

    def advance(self, generator: torch.Generator) -> Choice:
        info, posterior = self.chains.step(generator), self._posterior
        if self._is_measuring():
            draw = posterior.reported(self.chains.position)
            self.measured.append(predictive_fit(posterior, [draw] * _REPLICATES, generator).p_b)
        if len(self.measured) == _MEASURE:
            self._record()
            if (weight := self._next_weight()) is not None:
                return Choice(info, {"tv": {"tv_weight": weight}})
            self.steps, self.notes = self.taken + 1, []
        return Choice(info)

    def _is_measuring(self) -> bool:
        return self.taken >= _WARMUP and (self.taken - _WARMUP) % (_SETTLE + _MEASURE) >= _SETTLE

    def _record(self) -> None:
        prior = self._posterior.prior
        if not self.weights:
            tv = float(prior.tv_term.unweighted(self.chains.state.z).mean())
            self.scale = int(prior.gaussian.scales.count_nonzero()) / (tv or 1.0)
        self.weights.append(prior.tv_term.weight)
        self.p_values.append(sum(self.measured) / _MEASURE)
        self.measured = []
        points = sorted(zip(self.weights, self.p_values, strict=True))
        self.curves = {"p_b against tv_weight": [list(axis) for axis in zip(*points, strict=True)]}

    def _next_weight(self) -> float | None:
        if self.refining:
            return None
        p, rung = self.p_values, len(self.weights) - 1
        # p_b often rises at first, so a low value ends the climb only once TV has taken hold.
        fallen = self.weights[-1] >= self.scale and p[-1] < LEAST and p[-1] <= p[-2] + _RISE
        if rung < len(LADDER) and not fallen:
            return self.scale * LADDER[rung]
        self.refining, found = True, admissible(self.weights, p)
        return found[-1][1] if found and fallen else None


def admissible(weights: list[float], p_values: list[float]) -> list[list[float]]:
    """The intervals of λ in which p_b is admissible, with its probit linear between the points."""
    order = np.argsort(weights)
    levels = torch.tensor([*p_values, LEAST, MOST], dtype=torch.float64).clamp(1e-3, 1 - 1e-3)
    *probits, least, most = torch.special.ndtri(levels).tolist()
    x, y = np.array(weights)[order], np.array(probits)[order]
    intervals: list[list[float]] = []
    for left, right, start, end in zip(x, x[1:], y, y[1:], strict=False):
        crossings = np.sort((np.array([least, most]) - start) / (end - start or 1e-12))
        if not (crossings[0] <= 1 and crossings[1] >= 0):  # so also where p_b is NaN
            continue
        low, high = np.interp(crossings, [0, 1], [left, right]).tolist()
        if intervals and intervals[-1][1] >= low:
            low = intervals.pop()[0]
        intervals.append([low, high])
    return intervals
