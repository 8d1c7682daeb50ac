"""The loop of a run: the warm-up, then draws until there are enough."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchpet.analysis.maps import converged, diagnostics_of, extremes
from torchpet.kernels.layout import recycling
from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.progress import Activity, doing, say
from torchpet.sampling.chains import Chains
from torchpet.sampling.course import Course
from torchpet.sampling.engine import FEWEST_DRAWS, Engine, draws_that_fit
from torchpet.sampling.forecast import Forecast
from torchpet.sampling.monitor import Monitor, shortfall
from torchpet.sampling.observer import Convergence, Observer, Progress
from torchpet.sampling.phases import Phases
from torchpet.sampling.sampler import Info, Sampler
from torchpet.sampling.store import DrawStore
from torchpet.sampling.warm_up import Stage, WarmUp
from torchpet.state import Stateful

_SECONDS_BETWEEN_CHECKPOINTS = 3.0
_WORK_PER_CHECKPOINT = 40  # a slow checkpoint is taken more rarely, so that it costs a fortieth
_SECONDS_BETWEEN_REPORTS = 0.05
_USUAL_CHAINS = 16  # that a sampler's ``warmup`` is meant for; fewer tell the tuner less
_WITH_UNKNOWNS = 1.6  # times a short warm-up, since their paths are tuned in it too
_FIRST_CHECK = 16  # draws at least, since R-hat means little with fewer
_UNWATCHED = 1.25  # the worst pixel of all is likely to be this much worse than an even spread's
_AFTER_A_MISS = 1.1  # a full look is dear, so aim beyond what the last one asked for
_GROWTH = (1.04, 1.25)  # of a run from one check to the next, at least and at most
_CAUTION = 1 / 3  # the power of the need that it grows by: the worst pixel's figure is noisy
_PATIENCE = 1800.0  # seconds in which ``max_seconds=auto`` stops no run
_LATE_WARM_UP = (
    "The time limit ran out in the warm-up. The warm-up goes on to its end all the same, since an "
    "untuned sampler's draws are of no use, and `torchpet resume` can then add draws at once."
)


class Run(Stateful):
    """All that a run has come to. Its draws depend on the clock only through ``max_seconds``.

    ``stages`` come before the sampler's own tuning.
    """

    stateful = (
        *("posterior", "store", "monitor", "warm_up", "step", "warm", "thin", "room"),
        *("next_check", "acceptance", "divergences", "gradients", "seconds", "stopped_by"),
    )

    def __init__(
        self,
        posterior: Posterior,
        stages: Sequence[Stage],
        sampler: Sampler,
        engine: Engine,
        store: DrawStore,
        seed: int,
    ) -> None:
        self.posterior, self.engine, self.store = posterior, engine, store
        usual = sampler.warmup * math.sqrt(max(1, _USUAL_CHAINS / engine.chains))
        usual *= _WITH_UNKNOWNS if posterior.unknowns and sampler.needs_settling else 1
        steps = round(usual) if engine.warmup is None else engine.warmup
        tuning = Stage(Chains(sampler, Target(posterior), steps), steps, engine.chains)
        self.warm_up, self.monitor = WarmUp(posterior, [*stages, tuning], seed), Monitor(store)
        self.step = 0
        self.warm: int | None = None  # the step at which the warm-up ended
        self.thin = engine.thin or 1
        self.room = 0  # draws that are kept, whatever the engine's capacity
        self.next_check = 0
        self.acceptance, self.divergences = 0.0, 0  # summed over the steps after the warm-up
        self.gradients, self.seconds = 0, 0.0
        self.stopped_by: str | None = None
        self.phases, self._course = Phases(), Course()
        self.notes: list[str] = []  # on the time limit, which a resumed run counts afresh

    @property
    def stage(self) -> Stage:
        return self.warm_up.stage

    @property
    def sampled(self) -> int:
        """The steps taken since the warm-up."""
        return 0 if self.warm is None else self.step - self.warm

    @property
    def _warm_up_steps(self) -> int:
        return self.warm or sum(stage.steps for stage in self.warm_up.stages)

    @torch.no_grad()
    @recycling()
    def finish(
        self, observer: Observer, save: Callable[[], None], began: float
    ) -> dict[str, np.ndarray]:
        """Go on to the end, calling ``save`` every few seconds, and return the maps.

        ``began`` is the ``time.monotonic()`` from which ``max_seconds`` counts.
        """
        self._observer, self._save, self._began = observer, save, began
        self._earlier_seconds, self._next_report = self.seconds, 0.0
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS
        self.stopped_by = None
        if self.warm is None:
            with doing("") as activity:
                self._warm_up(activity)
        self._sampling_since = (time.monotonic(), self.sampled)
        with doing("Sampling"):
            maps = self._sample()
        self.phases.enter(None)
        self._checkpoint()
        return maps

    def _warm_up(self, activity: Activity) -> None:
        self.warm_up.on_curve = self._observer.on_curve
        forecast = Forecast(self.engine)
        while not self.warm_up.is_done:
            self.phases.enter("learning" if self.stage.learns else "warm_up")
            activity.name = self._work_in_hand()
            began = time.monotonic()
            if (info := self.warm_up.step()) is not None:
                forecast.add(
                    time.monotonic() - began, info.gradients, self._warm_up_steps - self.step
                )
                self._after_step(info)
            if not self.notes and self._out_of_time():
                self.notes.append(_LATE_WARM_UP)
                say(_LATE_WARM_UP)
        self.warm = self.step
        first = max(_FIRST_CHECK, self.engine.target_ess / self.engine.chains)
        self.next_check = math.ceil(first) * self.thin

    def _work_in_hand(self) -> str:
        if self.stage.learns:
            return "Learning the hyperparameters"
        return "Settling the chains" if self.warm_up.stages_left else "Tuning the sampler"

    def _sample(self) -> dict[str, np.ndarray]:
        capacity = max(self.engine.capacity(self.store.slot_bytes), self.room)
        capacity = min(capacity, max(2, draws_that_fit(self.engine, self.store.slot_bytes)))
        chains = self.stage.chains
        while self.sampled < (self.engine.steps or math.inf):
            if self.sampled >= self.next_check and (maps := self._check()) is not None:
                self.stopped_by = "target_ess"
                return maps
            self.phases.enter("sampling")
            if self._out_of_time() and len(self.store.slots) >= FEWEST_DRAWS:
                if self.engine.max_seconds is None and self._course.trouble:
                    self.notes.append(self._course.trouble)
                break
            if len(self.store.slots) >= capacity and (self.sampled + 1) % self.thin == 0:
                self.store.halve()
                self.thin *= 2
                self._checkpoint()  # before a freed slot is written again
            info = chains.step(self.warm_up.generator)
            self.acceptance += float(info.acceptance.mean())
            self.divergences += info.divergences
            if (self.sampled + 1) % self.thin == 0:
                traced = {"energy": chains.state.energy, "acceptance": info.acceptance}
                draw = self.posterior.reported(chains.position, self.warm_up.generator)
                self.store.append(_as_arrays(draw), _as_arrays(traced))
            self._after_step(info)
        self.stopped_by = "draws" if self.engine.steps else "max_seconds"
        self.phases.enter("diagnostics")
        return self.monitor.look(self.engine.target_ess)

    def _check(self) -> dict[str, np.ndarray] | None:
        """Report the diagnostics and plan the next check. Returns the maps if they will do."""
        self.phases.enter("diagnostics")
        target, fixed = self.engine.target_ess, self.engine.steps
        least, median, rhat = self.monitor.glance()
        margin = 1.0 if self.monitor.worst else _UNWATCHED
        need, maps = margin * float(shortfall(least, rhat, target)), None
        if need <= 1 and not fixed:
            maps = self.monitor.look(target)
            ess, rhats = diagnostics_of(maps, self.store.support)
            least, rhat = extremes(ess, rhats, self.store.others())
            median = float(np.median(ess))
            need = _AFTER_A_MISS * float(shortfall(least, rhat, target))
        self._course.add(self.sampled, need, afresh=maps is not None)
        since, first = self._sampling_since
        pace = (time.monotonic() - since) / max(1, self.sampled - first)
        left = fixed - self.sampled if fixed else self.sampled * max(0, need - 1)
        self._observer.on_check(
            Convergence(
                self.step, self.clock(), least, median, rhat, target, left * pace, self._some_draws
            )
        )
        if maps is not None and converged(least, rhat, target):
            return maps
        growth = _GROWTH[1] if fixed else min(max(need**_CAUTION, _GROWTH[0]), _GROWTH[1])
        self.next_check = math.ceil(self.sampled * growth)
        return None

    def _some_draws(self) -> np.ndarray:
        return self.store.some_images()

    def _after_step(self, info: Info) -> None:
        self.step += 1
        self.gradients += info.gradients * len(info.acceptance)
        now = time.monotonic()
        if now >= self._next_report:
            self._next_report = now + _SECONDS_BETWEEN_REPORTS
            chains, fixed = self.stage.chains, self.engine.steps
            warmup = self._warm_up_steps
            self._observer.on_step(
                Progress(
                    step=self.step,
                    warmup=warmup,
                    total=warmup + fixed if fixed else None,
                    seconds=self.clock(),
                    acceptance=float(info.acceptance.mean()),
                    energy=float(chains.state.energy.mean()),
                    tuning=chains.sampler.tuning,
                    hyperparameters=self.posterior.hyperparameters,
                    unknowns=self._single_unknowns(),
                )
            )
        if now >= self._next_save:
            self._checkpoint()

    def _single_unknowns(self) -> dict[str, float]:
        values = self.posterior.unknowns.values(self.stage.chains.whites)
        return {name: float(x.mean()) for name, x in values.items() if x.ndim == 1}

    def _checkpoint(self) -> None:
        start = time.monotonic()
        self.clock()
        with doing("Saving a checkpoint"):
            self._save()
        end = time.monotonic()
        self._next_save = end + max(
            _SECONDS_BETWEEN_CHECKPOINTS, _WORK_PER_CHECKPOINT * (end - start)
        )

    def clock(self) -> float:
        """The seconds that the run has taken, before and after any stops."""
        self.seconds = self._earlier_seconds + time.monotonic() - self._began
        return self.seconds

    def _out_of_time(self) -> bool:
        limit = self.engine.max_seconds
        if self.engine.draws or (limit is None and not self._course.trouble):
            return False
        return time.monotonic() - self._began > (limit or _PATIENCE)


def _as_arrays(values: dict[str, torch.Tensor]) -> dict[str, np.ndarray]:
    return {name: x.cpu().numpy() for name, x in values.items()}
