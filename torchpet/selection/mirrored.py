"""Chains for learning: quick to settle, with a mean that is nearly free of noise."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchpet.kernels.chains import choose
from torchpet.model.posterior import Posterior
from torchpet.model.revision import FIRST
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.sampling.chains import Chains
from torchpet.sampling.hmc import HMC, HMCState
from torchpet.sampling.sampler import Info, State, where_accepted
from torchpet.sampling.tuning import Parameters, Tuner, tuner_for
from torchpet.sampling.warm_up import LEARNING_CHAINS, Choice, Stage
from torchpet.selection.descent import are_stranded, bring_down

_STEPS = 10  # on a path: enough for the modes that the data determine, which are the quick ones
_LARGEST_ERROR = 30.0  # in the energy, beyond which a path has gone astray and is dropped
_ACCEPTANCE, _GAIN = 0.6, 0.8  # with no accept test, a longer step than HMC's does no harm
_FORGETTING = 0.3  # of the curvatures at each step, since the target keeps changing

#: Steps in which scattered chains fall most of the way. Until then the unknowns stay put.
FALLING = 4
_LEAST_SETTLING, _MOST_FALLING, _MOST_SETTLING = 4, 40, 60
_REFITS = (FALLING, FALLING + 3)  # the second is made where the first has put the unknowns
_ASTRAY = 10  # times the energy's spread, above the median: no mode of any weight lies there
_MOVING = 0.3  # below this acceptance, a steady energy only means that the chains are stuck


class MirroredHMC(HMC):
    """HMC in pairs with opposite velocities, and with no accept test but against divergence.

    Where the posterior is near a Gaussian, the chains of a pair stay on opposite sides of its
    mean. This is not exact, so none of its draws are kept.
    """

    _outer_kick = 0.2  # stabler at long steps, and the learning's constants were fitted with it

    def prepare(self, z: Tensor) -> Tensor:
        centre = z.mean(0)
        half = z[: len(z) // 2] - centre
        return super().prepare(centre + torch.cat([half, -half]))

    def next_path(self, state: HMCState, generator: torch.Generator) -> tuple[Tensor, float, int]:
        half = len(state.z) // 2
        velocity = self.preconditioner.draw(state.z, generator)
        velocity[half:] = -velocity[:half]
        return velocity, self.step_size, _STEPS

    def decide(
        self, start: State, end: State, log_ratio: Tensor, generator: torch.Generator, steps: int
    ) -> tuple[State, Info]:
        sound = (log_ratio.isfinite() & (log_ratio > -_LARGEST_ERROR)).reshape(2, -1).all(0)
        unkept: Any = start._replace(velocity=None)  # each path has a new one
        moved = where_accepted(sound.repeat(2), end, unkept)
        return moved, Info(log_ratio.clamp_max(0).exp().nan_to_num(0), gradients=steps)


class _Following(Tuner):
    """Tunes at every step, for ever."""

    def before(self, sampler: HMC, state: HMCState) -> Parameters:
        return {"preconditioner": sampler.preconditioner.learnt(state.gradient, _FORGETTING)}

    def after(self, sampler: HMC, before: HMCState, after: HMCState, info: Info) -> Parameters:
        size = sampler.step_size * math.exp(_GAIN * (float(info.acceptance.mean()) - _ACCEPTANCE))
        return {"step_size": size, "path_length": _STEPS * size}


@tuner_for.register
def _(sampler: MirroredHMC, steps: int) -> Tuner:
    return _Following(math.inf)


def mirrored_chains(target: Target, steps: int, refits: Collection[int]) -> Chains:
    return Chains(MirroredHMC(), target, steps, refits=refits, wait=FALLING, paired=True)


class Settling(Stage):
    """Brings scattered chains down into the posterior, and ends when their energy stops falling.

    HMC's own warm-up is too short for that at high counts, and the pCN family takes far longer.
    """

    stateful = ("steps",)

    def __init__(self, posterior: Posterior, chains: int) -> None:
        # After a learning they are in place already, and one fit of hundreds takes minutes.
        is_placed = (
            posterior.revision > FIRST and posterior.learnt and posterior.anatomy is not None
        )
        refits = _REFITS[:1] if is_placed else _REFITS
        falling = mirrored_chains(Target(posterior), _MOST_SETTLING, refits)
        super().__init__(falling, _MOST_SETTLING, max(LEARNING_CHAINS, chains + chains % 2))
        self._least = max(refits) + 3 if posterior.unknowns else 0

    def advance(self, generator: torch.Generator) -> Choice:
        chains = self.chains
        if are_stranded(chains):
            bring_down(chains, generator)
        before = chains.state
        info = chains.step(generator)
        fall = float((before.energy - chains.state.energy).mean())
        steady = abs(fall) < math.sqrt(before.z[0].numel())  # the energy's own spread
        steady = steady and float(info.acceptance.mean()) > _MOVING
        if not steady and self.taken < _MOST_FALLING:
            chains.keep_unknowns_waiting()  # or they would run off to fit a z that is still wild
        if steady and self.taken + 1 >= _LEAST_SETTLING and chains.taken >= self._least:
            self.steps = self.taken + 1
        return Choice(info, moved=self._gathered() if self.taken >= FALLING - 1 else None)

    def _gathered(self) -> Position | None:
        """Chains that began where no path of theirs is sound join the middle one."""
        position, energy = self.chains.position, self.chains.state.energy
        middle = int(energy.argsort()[len(energy) // 2])
        astray = energy > energy[middle] + _ASTRAY * (1 + math.sqrt(position["z"][0].numel()))
        if not astray.any():
            return None
        return {name: choose(astray, x[middle].expand_as(x), x) for name, x in position.items()}
