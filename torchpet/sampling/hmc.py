"""Hamiltonian Monte Carlo, with a velocity that is only partly renewed."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.chains import combined, inner
from torchpet.model.target import Target
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.sampler import Info, Sampler, State, metropolis
from torchpet.state.settings import AUTO, auto_or_number

_MOST_STEPS = 256  # bounds the cost of a path while the step size is still far too small
_DIVERGENT = 1000.0  # an error in the energy that counts as a divergence: Stan's max_deltaH
_FIRST_PATH = 1.0  # enough to tune on: the fastest modes make the energy's error
_STEP_JITTER = 0.2  # the step is up to this fraction shorter, which frees a stuck chain
_PATH_RANGE = (0.7, 1.3)  # times the mean length, at random: a fixed length resonates
_ACCEPTANCE = 0.9  # a rejection repeats a draw of every pixel, which costs more than shorter steps
# Of the velocity, from one path to the next. Slow pixels then keep their way over several paths,
# which can be so short that quick ones do not swing to their mirror image and keep their size.
_PERSISTENCE = 0.6


def divergences(log_ratio: Tensor) -> int:
    """How many paths have left the level set of their energy."""
    return len(log_ratio) - int((log_ratio.isfinite() & (log_ratio > -_DIVERGENT)).sum())


def renewed(old: Tensor, fresh: Tensor) -> Tensor:
    """A mixture of two independent velocities, which has the same normal law as they do."""
    return combined((math.sqrt(1 - _PERSISTENCE**2), fresh), (_PERSISTENCE, old))


class HMCState(NamedTuple):
    z: Tensor
    energy: Tensor
    gradient: Tensor
    velocity: Tensor | None = None  # None until a path has been followed with this K


class Passengers:
    """What moves along a path together with z. By default nothing does."""

    def __init__(self, sampler: "HMC") -> None:
        self._sampler = sampler

    def begin(self, kick: float) -> None:
        """Take the first kick, which lasts this long."""

    def drift(self, z: Tensor, time: float) -> Tensor:
        """Move, and return where that takes z. It may be used up."""
        return z

    def gradient(self, z: Tensor, kick: float) -> Tensor:
        """Take a kick, and return the energy's gradient in z."""
        return self._sampler.target.gradient(z)

    def end(self, z: Tensor, kick: float) -> HMCState:
        """The same, for the last kick."""
        return self._sampler.init(z)


class HMC(Sampler):
    """Follow dz/dt = v, dv/dt = -K ∇E(z) from v ~ N(0, K), then accept or reject the end.

    A path keeps a part of the last one's velocity, which a rejection reverses (Horowitz, 1991).
    K is never inverted. If the kicks add up to the momentum p, so that v' = v + K p, the kinetic
    energy has changed by ½ ⟨p, v + v'⟩. ``path_length`` is the mean time that a path lasts.
    ``target_acceptance=auto`` is 0.9.
    """

    stateful = ("path_length", "preconditioner")
    warmup = 20
    first_step_size = 0.1
    needs_settling = True
    # Steps come in pairs: kick b, drift, kick 1 - 2b, drift, kick b. Leapfrog has b = 1/4, and this
    # b has a far smaller energy error for the same number of gradients.
    _outer_kick = 0.1932

    def __init__(
        self,
        step_size: float | str = AUTO,
        path_length: float | str = AUTO,
        target_acceptance: float | str = AUTO,
    ) -> None:
        wanted = auto_or_number("sampler.target_acceptance", target_acceptance, above=0, below=1)
        super().__init__(step_size, wanted or _ACCEPTANCE)
        given = auto_or_number("sampler.path_length", path_length, above=0)
        self.path_length = given or _FIRST_PATH
        self.tunes_path_length = given is None

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.preconditioner = Multilevel(target.gaussian)

    def prepare(self, z: Tensor) -> Tensor:
        self.preconditioner = self.preconditioner.learnt(self.target.gradient(z), rate=1.0)
        return z

    def init(self, z: Tensor) -> HMCState:
        return HMCState(z, *self.target.energy_and_gradient(z))

    def adopt(self, state: HMCState, parameters: Mapping[str, Any]) -> HMCState:
        state = super().adopt(state, parameters)
        outdated = "preconditioner" in parameters and "velocity" in state._fields
        return state._replace(velocity=None) if outdated else state

    def step(self, state: HMCState, generator: torch.Generator) -> tuple[HMCState, Info]:
        velocity, step_size, steps = self.next_path(state, generator)
        proposal, log_ratio = self.follow(state, velocity, step_size, steps)
        turned = state._replace(velocity=velocity.neg_())
        return self.decide(turned, proposal, log_ratio, generator, steps)

    def next_path(self, state: HMCState, generator: torch.Generator) -> tuple[Tensor, float, int]:
        """Its first velocity, its step size and its number of steps."""
        long, short = torch.rand(2, generator=generator, device=state.z.device).tolist()
        step_size = self.step_size * (1 - _STEP_JITTER * short)
        path_length = self.path_length * (_PATH_RANGE[0] + (_PATH_RANGE[1] - _PATH_RANGE[0]) * long)
        steps = min(2 * max(round(path_length / step_size / 2), 1), _MOST_STEPS)
        velocity = self.preconditioner.draw(state.z, generator)
        if state.velocity is not None:
            velocity = renewed(state.velocity, velocity)
        return velocity, step_size, steps

    def follow(
        self,
        state: HMCState,
        velocity: Tensor,
        step_size: float,
        steps: int,
        passengers: Passengers | None = None,
    ) -> tuple[HMCState, Tensor]:
        """The end of a path of an even number of steps, and the total energy that z lost on it."""
        z, outer, others = state.z, 2 * self._outer_kick * step_size, passengers or Passengers(self)
        kicks = (2 * step_size - 2 * outer, 2 * outer)
        momentum = combined((-outer, state.gradient))
        others.begin(outer)
        for step in range(steps):
            z = combined((1, z), (step_size, velocity), (step_size, self.preconditioner(momentum)))
            z = others.drift(z, step_size)
            if step < steps - 1:
                momentum.sub_(others.gradient(z, kicks[step % 2]), alpha=kicks[step % 2])
        end = others.end(z, outer)
        momentum.sub_(end.gradient, alpha=outer)
        last = self.preconditioner(momentum).add_(velocity)
        kinetic = (inner(momentum, velocity) + inner(momentum, last)) / 2
        return end._replace(velocity=last), state.energy - end.energy - kinetic

    def decide(
        self, start: State, end: State, log_ratio: Tensor, generator: torch.Generator, steps: int
    ) -> tuple[State, Info]:
        """Which chains go to the end of their path."""
        moved, info = metropolis(start, end, log_ratio, generator, steps)
        return moved, info._replace(divergences=divergences(log_ratio))

    @property
    def tuning(self) -> dict[str, float]:
        return {**super().tuning, "path_length": self.path_length}
