"""The preconditioned Crank-Nicolson Langevin sampler."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.chains import inner, weighted
from torchpet.sampling.pcn import white_noise
from torchpet.sampling.sampler import Info, Sampler, metropolis
from torchpet.state.settings import AUTO


class PCNLState(NamedTuple):
    z: Tensor
    white: Tensor  # C^-½ (z - ξ), by mode
    potential: Tensor  # Ψ(z)
    drift: Tensor  # C^½ g(z), by mode

    @property
    def energy(self) -> Tensor:
        return self.potential + inner(self.white, self.white) / 2


class PCNL(Sampler):
    """Propose (2 + δ) v = (2 - δ) z - 2δ C g(z) + √(8δ) w, with z and v less ξ, and w ~ N(0, C).

    It is accepted with exp(r(z, v) - r(v, z)), which is exact for any fixed function g. Here g
    is the gradient of Ψ, with a subgradient for TV. ``step_size`` is δ, at most 2.
    """

    first_step_size = 1e-4
    largest_step_size = 2.0

    def __init__(self, step_size: float | str = AUTO, target_acceptance: float = 0.57) -> None:
        super().__init__(step_size, target_acceptance)

    def init(self, z: Tensor) -> PCNLState:
        return self._at(self.target.gaussian.whiten(z))

    def step(self, state: PCNLState, generator: torch.Generator) -> tuple[PCNLState, Info]:
        delta = self.step_size
        noise = white_noise(self.target.gaussian, state.z, generator)
        white = state.white.add(state.white + state.drift, alpha=-2 * delta / (2 + delta))
        proposal = self._at(white.add_(noise, alpha=math.sqrt(8 * delta) / (2 + delta)))
        log_ratio = self._r(state, proposal) - self._r(proposal, state)
        return metropolis(state, proposal, log_ratio, generator, gradients=1)

    def _r(self, z: PCNLState, v: PCNLState) -> Tensor:
        """r(z, v) = Ψ(z) + ½ ⟨v - z, g(z)⟩ + δ/4 ⟨z + v, g(z)⟩ + δ/4 ‖C^½ g(z)‖²."""
        total = (z.white + v.white).add_(z.drift)
        paired = (v.white - z.white).add_(total, alpha=self.step_size / 2)
        return z.potential.add(inner(paired, z.drift), alpha=0.5)

    def _at(self, white: Tensor) -> PCNLState:
        z = self.target.gaussian.field(white)
        return PCNLState(z, white, *self._potential_and_drift(z))

    def _potential_and_drift(self, z: Tensor) -> tuple[Tensor, Tensor]:
        gaussian = self.target.gaussian
        potential, gradient = self.target.potential_and_gradient(z)
        return potential, weighted(gaussian.scales, gaussian.analyse(gradient))
