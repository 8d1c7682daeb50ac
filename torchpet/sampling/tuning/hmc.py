"""Tuning HMC's preconditioner and path length."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.separable import blur
from torchpet.model.target import Target
from torchpet.sampling.hmc import HMC, HMCState
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.sampler import Info
from torchpet.sampling.tuning import dense
from torchpet.sampling.tuning.step_size import Parameters, Tuner, tuner_for

# The fractions of the warm-up at which two windows end. The rest is left to the step size.
_PRECONDITIONING, _MEASURING = 0.2, 0.7
# The fraction of the running curvatures that a step replaces: about 32 gradients' worth of memory,
# within these bounds. It falls to a third by the window's end.
_MEMORY, _RATES = 32, (0.1, 0.35)
_DEFLATED_STEP = 1.4  # deflation allows a step about this much longer, which saves tuning up to it
_TRIAL_PATH = 1.5  # about a quarter of a usual pixel's oscillation
_PATHS = (1.0, 10.0)  # a shorter path costs more than its gradients, a longer suits few pixels
# Radians of their oscillation that a path should take the median pixel, and at least the slowest.
_USUAL_TURN, _LEAST_TURN = 1.55, 1.1
_SLOWEST = 10  # pixels that count as the slowest, or a thousandth of them if that is fewer
_RATIO_BLUR = 1.0  # pixels: the measured turns are noisy, and slow pixels come in patches
_SPEED_UPS = (0.85, 1.7)  # of a pixel, at least and at most
# A frequency goes as the root of K, but less where only a patch of K changes.
_SPEED_POWER = 2.6
_DENSE_STEP, _DENSE_PATH = 0.3, 2.5  # under a dense inverse mass
_DENSE_REFIT = 5  # steps between its last two fits, in which the chains spread out


class Schedule(NamedTuple):
    """The steps, counted from 1, of each window."""

    preconditioning: range  # on short paths; it ends with the deflation
    measuring: range  # on trial paths; it ends with the evening out and their length

    @classmethod
    def of(cls, steps: int) -> "Schedule":
        first, second = round(_PRECONDITIONING * steps), round(_MEASURING * steps)
        return cls(range(1, first + 1), range(first + 1, second + 1))


class HMCTuner(Tuner):
    """Learns the preconditioner, deflates it, evens the pixels' speeds and sets the path length.

    A pixel that oscillates like a Gaussian and turns by an angle on each accepted path has a
    mean squared jump of 2 (1 - cos angle) times its variance.
    """

    stateful = ("moments", "accepted")

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._schedule = Schedule.of(steps)
        self.moments: list[Tensor] = []  # sums of z, z² and the squared jump
        self.accepted: list[float] = []

    def after(self, sampler: HMC, before: HMCState, after: HMCState, info: Info) -> Parameters:
        self.taken += 1
        new: Parameters = {}
        if self.taken in self._schedule.preconditioning:
            new = self._precondition(sampler, after)
        elif self.taken in self._schedule.measuring:
            new = self._measure(sampler, before.z, after.z, info)
        return new | self._step_size(sampler, new.get("step_size", sampler.step_size), info)

    def _precondition(self, sampler: HMC, state: HMCState) -> Parameters:
        last = self._schedule.preconditioning[-1]
        rate = min(max(len(state.z) / _MEMORY, _RATES[0]), _RATES[1]) / (1 + 2 * self.taken / last)
        learnt = sampler.preconditioner.learnt(state.gradient, rate)
        if self.taken < last:
            return {"preconditioner": learnt}
        if dense.suits(sampler.target):
            first = dense.whitened(learnt, sampler.target, state.z)
            return _whitened(sampler, first, state.z)
        deflated = _deflated(learnt, sampler.target, state.z)
        new: Parameters = {"preconditioner": deflated}
        if sampler.tunes_step_size and (len(deflated.deflation.kept) or deflated.slabs.reductions):
            new["step_size"] = sampler.step_size * _DEFLATED_STEP
        if sampler.tunes_path_length:
            new["path_length"] = _TRIAL_PATH
        return new

    def _measure(self, sampler: HMC, before: Tensor, after: Tensor, info: Info) -> Parameters:
        if dense.suits(sampler.target):
            refits = self._schedule.measuring[::-_DENSE_REFIT][:2]
            return _whitened(sampler, sampler.preconditioner, after) if self.taken in refits else {}
        z = after.double()
        new = [x.mean(0) for x in (z, z**2, (after - before) ** 2)]
        self.moments = [a + b for a, b in zip(self.moments, new, strict=False)] or new
        self.accepted.append(float(info.acceptance.mean()))
        if self.taken < self._schedule.measuring[-1]:
            return {}
        total, squares, jumps = (m / len(self.accepted) for m in self.moments)
        self.moments, acceptance = [], sum(self.accepted) / len(self.accepted)
        ratio = jumps / (2 * acceptance * (squares - total**2)).clamp_min(1e-30)
        smooth = blur(ratio[None], [_RATIO_BLUR] * ratio.ndim)[0]
        turns = (1 - smooth.clamp(0, 1.9)).acos().to(after)
        if not (usual := float(turns.median())) > 0:
            return {}
        speed_ups = (usual / turns).clamp(*_SPEED_UPS)
        rescaled = sampler.preconditioner.rescaled(speed_ups**_SPEED_POWER)
        chosen: Parameters = {"preconditioner": _deflated(rescaled, sampler.target, after)}
        if sampler.tunes_path_length:
            left = (turns * speed_ups).flatten().cpu()
            slow = float(torch.kthvalue(left, 1 + min(len(left) // 1000, _SLOWEST)).values)
            longer = max(_USUAL_TURN / usual, _LEAST_TURN / max(slow, 1e-6))
            chosen["path_length"] = min(max(sampler.path_length * longer, _PATHS[0]), _PATHS[1])
        return chosen


def _whitened(sampler: HMC, preconditioner: Multilevel, z: Tensor) -> Parameters:
    """Every direction then oscillates at about the frequency 1, so the lengths are known."""
    new: Parameters = {"preconditioner": dense.whitened(preconditioner, sampler.target, z)}
    if sampler.tunes_step_size:
        new["step_size"] = _DENSE_STEP
    if sampler.tunes_path_length:
        new["path_length"] = _DENSE_PATH
    return new


def _deflated(preconditioner: Multilevel, target: Target, z: Tensor) -> Multilevel:
    return preconditioner.deflated(target.given_mean().misfit_gradient, z.mean(0))


@tuner_for.register
def _(sampler: HMC, steps: int) -> Tuner:
    return HMCTuner(steps)
