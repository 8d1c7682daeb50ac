"""Estimating how long a run will take, from the time of its first gradients."""

from torchpet.progress import duration, say
from torchpet.sampling.engine import Engine

GRADIENTS_PER_STEP = 15  # HMC's paths have 10 to 25, and unknowns add their own
_STEPS_PER_ESS = 5  # of one chain, at the worst voxel of a volume
_TIMED_STEPS = 3
_WORTH_SAYING = 60.0  # seconds


def usual_steps(engine: Engine) -> float:
    """The steps that HMC usually takes after its warm-up."""
    return engine.steps or _STEPS_PER_ESS * engine.target_ess / engine.chains


class Forecast:
    """Times the first steps of a warm-up, and then says once what is left of a long run."""

    def __init__(self, engine: Engine) -> None:
        self._steps = usual_steps(engine)
        self._paces: list[float] = []

    def add(self, seconds: float, gradients: int, warm_up_left: int) -> None:
        if not gradients or len(self._paces) >= _TIMED_STEPS:
            return
        self._paces.append(seconds / gradients)
        pace = min(self._paces)  # a step may also have compiled a kernel, or fitted something
        left = pace * max(GRADIENTS_PER_STEP, gradients) * (warm_up_left + self._steps)
        if len(self._paces) == _TIMED_STEPS and left > _WORTH_SAYING:
            say(
                f"A gradient takes {pace:.2g} s, so about {duration(left)} are left if the chains "
                "mix as they usually do."
            )
