"""Tuning the step size, which every sampler has."""

import functools
import math
from typing import Any, ClassVar

from torchpet.sampling.sampler import Info, Sampler
from torchpet.state import Stateful

#: New values of a sampler's attributes.
Parameters = dict[str, Any]

_AVERAGED_FROM = 0.75  # of the warm-up: by then the rest of the tuning has nearly ended
_GAIN_HALVES_AT = 30  # steps. It falls as 1/√n, as in Nesterov's dual averaging
_FULL_GAIN_CHAINS = 8  # with fewer, the mean acceptance is noisy, and counts for less
_ROOM, _LARGEST_FALL = 0.25, 0.8
_FROZEN, _FROZEN_FALL = 1e-10, 1.5  # every chain's acceptance, and the log step that answers it
_SMALLEST = 1e-12


class Tuner(Stateful):
    """Steers log(step size) by the error in acceptance, and ends on its average.

    The gain falls but never vanishes, because chains that are still settling keep changing the
    best step.
    """

    stateful: ClassVar[tuple[str, ...]] = ("taken", "log_sum", "summed")

    def __init__(self, steps: float) -> None:
        self.steps, self.taken = steps, 0
        self.log_sum, self.summed = 0.0, 0

    @property
    def is_done(self) -> bool:
        return self.taken >= self.steps

    def before(self, sampler: Any, state: Any) -> Parameters:
        """What to change ahead of a step from ``state``."""
        return {}

    def after(self, sampler: Any, before: Any, after: Any, info: Info) -> Parameters:
        """What to change, having seen a step."""
        self.taken += 1
        return self._step_size(sampler, sampler.step_size, info)

    def _step_size(self, sampler: Any, step_size: float, info: Info) -> Parameters:
        if not sampler.tunes_step_size:
            return {}
        error = float(info.acceptance.mean()) - sampler.target_acceptance
        # Near 1 the acceptance has little room to err upward, so there an error counts for more.
        error = max(error * max(_ROOM / (1 - sampler.target_acceptance), 1), -_LARGEST_FALL)
        if float(info.acceptance.max()) < _FROZEN:  # the error no longer tells how far off it is
            error = -_FROZEN_FALL
        trust = min(1.0, len(info.acceptance) / _FULL_GAIN_CHAINS)
        averaging = self.taken > _AVERAGED_FROM * self.steps
        error /= 2 if averaging else 1  # or one bad path would leave its mark on the average
        step_size *= math.exp(error * math.sqrt(trust / (1 + 3 * self.taken / _GAIN_HALVES_AT)))
        step_size = min(max(step_size, _SMALLEST), sampler.largest_step_size)
        if averaging:
            self.log_sum += math.log(step_size)
            self.summed += 1
        return {"step_size": math.exp(self.log_sum / self.summed) if self.is_done else step_size}


@functools.singledispatch
def tuner_for(sampler: Sampler, steps: int) -> Tuner:
    """What adjusts this kind of sampler in a warm-up of ``steps`` steps."""
    return Tuner(steps)
