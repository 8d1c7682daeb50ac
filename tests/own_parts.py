"""Components and a sampler as a user would write them: a value, and no gradient."""

from typing import NamedTuple

import torch

import torchpet


class Shaded(torchpet.Radon):
    def forward(self, image):
        return super().forward(image * torch.linspace(0.8, 1.2, image.shape[-1]).to(image))


class Hyperbola(torchpet.Reparametrization):
    def forward(self, z):
        return self.typical / 2 * (z + (z**2 + 1).sqrt())


class Normal(torchpet.Likelihood):
    def forward(self, projection):
        squares = (self.expected(projection) - self.counts) ** 2 / (self.counts + 1)
        return squares.flatten(1).sum(1, dtype=torch.float64) / 2


class Identity(torchpet.Reparametrization):
    def forward(self, z):
        return z + 0


class UnitNormal(torchpet.Likelihood):
    """With ``Identity``, it makes the model linear and Gaussian."""

    def forward(self, projection):
        return ((self.expected(projection) - self.counts) ** 2).sum((1, 2)).double() / 2


class Place(NamedTuple):
    z: torch.Tensor
    energy: torch.Tensor


class Walk(torchpet.Sampler):
    def init(self, z):
        return Place(z, self.target.potential(z) + self.target.gaussian(z))

    def step(self, state, generator):
        noise = torch.randn(state.z.shape, generator=generator, device=state.z.device)
        proposal = self.init(state.z + self.step_size * self.target.gaussian.project(noise))
        return torchpet.metropolis(state, proposal, state.energy - proposal.energy, generator)
