"""One path of HMC that moves z and the unknowns together, so that they share its gradients.

The unknowns move in the sheared coordinates x, with a momentum of their own. A drift of x and one
of z commute, and each keeps volumes, so the path is as exact as either would be alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.lanes import WIDTH
from torchpet.model.unknowns import Position
from torchpet.sampling.hmc import HMC, HMCState, Passengers
from torchpet.sampling.sampler import Info, Sampler
from torchpet.sampling.sheared import Shear, ShearedHMC

# Radians that a path turns x by, whose frequency is about 1. A little over a quarter turn helps an
# unknown that is tied to z. Near a half turn it would swing to its mirror image and keep its size.
_TURN, _LONGEST_STEP = 1.75, 0.4
_RATE = 0.3  # of the running curvatures, for 16 chains


def can_carry_unknowns(sampler: Sampler) -> bool:
    """Whether it is HMC, with no move of a subclass's own that would know nothing of them."""
    own = ("step", "follow", "init")
    return isinstance(sampler, HMC) and all(getattr(type(sampler), k) is vars(HMC)[k] for k in own)


class _Point(NamedTuple):
    z: Tensor
    energy: Tensor  # given the unknowns, as in a state of HMC
    gradient: Tensor
    velocity: Tensor | None
    white: Tensor
    force: Tensor  # the energy's gradient in x
    momentum: Tensor


class _Unknowns(Passengers):
    def __init__(self, sheared: ShearedHMC, start: _Point, speed: float) -> None:
        self._target, self._shear = sheared.target, Shear(*sheared.axes)
        self._speeds = speed * sheared.scales
        self.white, self.force, self.momentum = start.white, start.force, -start.momentum

    def begin(self, kick: float) -> None:
        self.momentum = self.momentum - kick * self._speeds * self.force

    def drift(self, z: Tensor, time: float) -> Tensor:
        z, self.white = self._shear.move(z, self.white, time * self._speeds * self.momentum)
        return z

    def gradient(self, z: Tensor, kick: float) -> Tensor:
        return self._evaluate(z, kick, value=False).gradient

    def end(self, z: Tensor, kick: float) -> HMCState:
        return self._evaluate(z, kick, value=True)

    def _evaluate(self, z: Tensor, kick: float, value: bool) -> HMCState:
        unknowns = self._target.unknowns
        energy, gradients = self._target.joint({"z": z, **unknowns.split(self.white)}, value)
        self.force = self._shear.gradient(self.white, gradients["z"], unknowns.join(gradients))
        self.begin(kick)
        return HMCState(z, energy - _half_square(self.white), gradients["z"])


def joint_step(
    sampler: HMC, sheared: ShearedHMC, state: HMCState, whites: Position, generator: torch.Generator
) -> tuple[HMCState, Position, Info]:
    """``sheared`` has the coordinates, and keeps the momentum and the force for the next step."""
    unknowns = sheared.target.unknowns
    white, is_known = unknowns.join(whites), sheared.force is not None
    force = sheared.force if is_known else sheared.energy_and_gradient(state.z, white, True)[1]
    assert force is not None
    velocity, step_size, steps = sampler.next_path(state, generator)
    momentum = sheared.next_momentum(white, generator)
    turned = _Point(*state[:3], None, white, force, -momentum)
    # A short path must not speed x up, or no step size could mend an error that x causes.
    speed = min(_TURN / max(sampler.path_length, 1), _LONGEST_STEP / sampler.step_size)
    moving = _Unknowns(sheared, turned, speed)
    proposal, log_ratio = sampler.follow(state, velocity, step_size, steps, moving)
    log_ratio += _half_square(white) + _half_square(momentum)
    log_ratio -= _half_square(moving.white) + _half_square(moving.momentum)
    ends = (
        turned._replace(velocity=velocity.neg_()),
        _Point(*proposal, moving.white, moving.force, moving.momentum),
    )
    end, info = sampler.decide(*ends, log_ratio, generator, steps)
    sheared.force, sheared.momentum = end.force, end.momentum
    info = info._replace(gradients=steps + (not is_known))
    return HMCState(*end[:4]), unknowns.split(end.white), info


def tuned_scales(sheared: ShearedHMC) -> Tensor:
    """Slow each axis of x by its curvature, which is the variance of its force."""
    force = sheared.force
    assert force is not None
    seen = force.var(0) if len(force) >= WIDTH // 2 else force.square().mean(0)
    known = torch.ones_like(seen) / sheared.scales**2
    return known.lerp(seen.nan_to_num(1), _RATE * min(1, len(force) / WIDTH)).clamp_min(1).rsqrt()


def _half_square(x: Tensor) -> Tensor:
    return x.double().square().sum(1) / 2
