"""The sampler of the unknowns other than z, which carries z along with them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.chains import combined
from torchpet.kernels.low_rank import add_rows, row_products
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.sampling.hmc import divergences, renewed
from torchpet.sampling.sampler import Info, metropolis
from torchpet.state import Stateful

# A quarter turn would give an independent draw, given z. Going beyond it overrelaxes, which helps
# an unknown that is still tied to z.
_PATH_RANGE = (1.3, 2.7)
_STEP_JITTER = 0.3  # the step is up to this fraction shorter, which frees a stuck chain
_BUDGET = 3.5  # paths at a step size of 1, which cost about ten gradients in all
_MOST_STEPS = 12  # so that the unknowns never cost more than the field does


class Shear(NamedTuple):
    """Coordinates in which the unknowns β are nearly white, and independent of z.

    A step x moves β by ``root`` x, and z by minus ``field``ᵀ times that: by what makes up for it.

    A cold level is sampled as a logarithm, but what makes up for it is linear in the level itself.
    So z and the other unknowns follow v = exp(``rates`` (β - ``origin``)) / ``rates`` in its
    place. That only shears, and so keeps volumes.
    """

    field: Tensor  # (unknown, pixel)
    root: Tensor  # (unknown, unknown): of β's posterior covariance
    rates: Tensor  # 0 for an unknown that is followed as it is
    origin: Tensor
    regression: Tensor  # (unknown, unknown): of the others on those with a rate

    def moved(self, z: Tensor, white: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.move(combined((1, z)), white, x)

    def move(self, z: Tensor, white: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same, but z is used up."""
        step = x @ self.root.T
        rise = self._stretch(white) * torch.expm1(self.rates * step) / self.rates.clamp_min(1e-20)
        bend = (self.rates > 0) * (rise - step)
        step = step + bend @ self.regression.T
        return add_rows(z, self.field, -(step + bend)), white + step

    def gradient(self, white: Tensor, along_z: Tensor, along_white: Tensor) -> Tensor:
        """A gradient with respect to x."""
        made_up = -row_products(self.field, along_z)
        straight = along_white + made_up
        bent = (self._stretch(white) - 1) * (made_up + straight @ self.regression)
        return (straight + bent) @ self.root

    def _stretch(self, white: Tensor) -> Tensor:
        """dv/dβ."""
        return torch.exp(self.rates * (white - self.origin))


class _Point(NamedTuple):
    z: Tensor
    white: Tensor
    momentum: Tensor


class ShearedHMC(Stateful):
    """Leapfrog paths in x. The shear is fixed, so any one leaves the draws exact.

    Chains that are ``paired`` get opposite velocities, the second half against the first. The
    others keep a part of theirs from path to path, as in ``HMC``.
    """

    stateful = ("step_size", "axes", "scales", "momentum")
    target_acceptance, tunes_step_size = 0.8, True
    largest_step_size = 1.0  # leapfrog is unstable from 2

    def __init__(self, target: Target, paired: bool) -> None:
        self.target, self._paired = target, paired
        self.step_size = 0.5
        self.axes: list[Tensor] = []
        #: Of the steps. A chain's own z ties β more tightly than the mean z that the shear knows.
        self.scales: Tensor | float = 1.0
        self.momentum: Tensor | None = None
        #: The gradient in x where the chains stand, if a joint path has left it.
        self.force: Tensor | None = None
        #: The first move of the last path, and the change of the gradient over it.
        self.last_move = self.last_change = torch.zeros(0)

    @property
    def shear(self) -> Shear | None:
        return Shear(*self.axes) if self.axes else None

    @property
    def repeats(self) -> int:
        """Paths for each one of z. Short ones are cheap, and unknowns may be tied to each other."""
        return max(1, math.floor(_BUDGET * self.step_size))

    def energy_and_gradient(
        self, z: Tensor, white: Tensor, value: bool = True
    ) -> tuple[Tensor, Tensor]:
        unknowns = self.target.unknowns
        energy, gradient = self.target.joint({"z": z, **unknowns.split(white)}, value)
        return energy, Shear(*self.axes).gradient(white, gradient["z"], unknowns.join(gradient))

    def next_momentum(self, white: Tensor, generator: torch.Generator) -> Tensor:
        fresh = torch.randn(
            white.shape, generator=generator, dtype=white.dtype, device=white.device
        )
        if self._paired:
            fresh[len(white) // 2 :] = -fresh[: len(white) // 2]
        elif self.momentum is not None:
            return renewed(self.momentum, fresh).contiguous()
        return fresh

    def step(self, position: Position, generator: torch.Generator) -> tuple[Position, Info]:
        shear, unknowns = Shear(*self.axes), self.target.unknowns
        z, white = start = position["z"], unknowns.join(position)
        long, short = torch.rand(2, generator=generator, device=z.device).tolist()
        size: Any = self.step_size * (1 - _STEP_JITTER * short)
        path = _PATH_RANGE[0] + (_PATH_RANGE[1] - _PATH_RANGE[0]) * long
        steps = min(max(round(path / size), 1), _MOST_STEPS)
        momentum = self.next_momentum(white, generator)

        energy, gradient = self.energy_and_gradient(z, white)
        first_gradient, turned, size = gradient, -momentum, size * self.scales
        before = energy + momentum.double().square().sum(1) / 2
        for step in range(steps):
            momentum = momentum - size / 2 * gradient
            z, white = shear.moved(z, white, size * momentum)
            energy, gradient = self.energy_and_gradient(z, white, value=step == steps - 1)
            if not step:
                self.last_move, self.last_change = size * momentum, gradient - first_gradient
            momentum = momentum - size / 2 * gradient
        log_ratio = before - energy - momentum.double().square().sum(1) / 2
        ends = _Point(*start, turned), _Point(z, white, momentum)
        end, info = metropolis(*ends, log_ratio, generator, steps + 1)
        self.momentum = None if self._paired else end.momentum
        moved = {"z": end.z, **unknowns.split(end.white)}
        return moved, info._replace(divergences=divergences(log_ratio))
