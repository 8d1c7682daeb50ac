"""What the engine tells those who watch a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Progress:
    """One step of all chains. ``acceptance`` and ``energy`` are means over the chains."""

    step: int  # counted from the start of the run, warm-up included
    warmup: int  # how many steps the warm-up has
    total: int | None  # the step at which the run ends, if ``engine.draws`` fixes it
    seconds: float
    acceptance: float
    energy: float
    tuning: Mapping[str, float]  # the sampler's settings: step_size, ...
    hyperparameters: Mapping[str, float]  # by config key
    unknowns: Mapping[str, float] = field(default_factory=dict)  # the single ones' means


@dataclass(frozen=True)
class Convergence:
    """The diagnostics so far. Until the last check, they come from a watch list of pixels."""

    step: int
    seconds: float
    ess_min: float
    ess_median: float
    rhat_max: float
    target_ess: float
    seconds_left: float  # an estimate
    some_draws: Callable[[], np.ndarray]  # (draw, *image): about 200, or fewer of a large volume


class Observer:
    """Watches a run. Override the calls that you need."""

    def on_step(self, progress: Progress) -> None:
        """Called some tens of times a second at most; keep it cheap."""

    def on_check(self, convergence: Convergence) -> None:
        """Called whenever the engine has looked at the diagnostics."""

    def on_curve(self, name: str, x: Sequence[float], y: Sequence[float]) -> None:
        """A finished curve, such as p_b against the TV weight."""

    def on_finish(self, summary: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> None:
        """The run is stored; ``summary`` is its ``summary.json``."""

    def close(self) -> None:
        """Called last, however the run ended."""


class Observers(Observer):
    """Passes every call on to several observers."""

    def __init__(self, members: Sequence[Observer]) -> None:
        self._members = members

    def on_step(self, progress: Progress) -> None:
        for member in self._members:
            member.on_step(progress)

    def on_check(self, convergence: Convergence) -> None:
        for member in self._members:
            member.on_check(convergence)

    def on_curve(self, name: str, x: Sequence[float], y: Sequence[float]) -> None:
        for member in self._members:
            member.on_curve(name, x, y)

    def on_finish(self, summary: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> None:
        for member in self._members:
            member.on_finish(summary, maps)

    def close(self) -> None:
        for member in self._members:
            member.close()
