"""Tuning PD-pCN's penalty ρ."""

from typing import Any

from torchpet.sampling.pd_pcn import PDPCN
from torchpet.sampling.sampler import Info
from torchpet.sampling.tuning.step_size import Parameters, Tuner, tuner_for

_EVERY = 20  # steps between fits: the chains move little in fewer
_UNTIL = 0.7  # of the warm-up, which is before the step size starts to be averaged
_MEMORY = 0.9  # the weight of the earlier fits, whose chains were less settled


class PenaltyTuner(Tuner):
    """Fits ρ by least squares to the recent draws."""

    stateful = ("moments",)

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._schedule = range(0, round(_UNTIL * steps), _EVERY)
        self.moments = [0.0, 0.0]

    def after(self, sampler: PDPCN, before: Any, after: Any, info: Info) -> Parameters:
        new: Parameters = {}
        if self.taken in self._schedule:
            latest = sampler.penalty_moments(after.z)
            self.moments = [_MEMORY * old + x for old, x in zip(self.moments, latest, strict=True)]
            if self.moments[1] > 0:
                new["penalty"] = max(self.moments[0] / self.moments[1], 0.0)
        return new | super().after(sampler, before, after, info)


@tuner_for.register
def _(sampler: PDPCN, steps: int) -> Tuner:
    return PenaltyTuner(steps) if sampler.tunes_penalty else Tuner(steps)
