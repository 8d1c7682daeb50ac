"""HMC's inverse mass: a sum over resolutions, each with a map of scales."""

import copy

import torch
from torch import Tensor

from torchpet.kernels.chains import normal, weighted
from torchpet.kernels.pyramid import pyramid
from torchpet.kernels.separable import blur
from torchpet.model.gaussian import Gaussian
from torchpet.sampling.deflation import Deflation, LinearMap, stiff_directions
from torchpet.state import Stateful

# The finest level holds most of the dimensions, and so of the energy error, while the coarse
# ones hold most of the variance: it pays to move these faster.
_LEVEL_WEIGHTS = (0.7, 1.0, 1.6, 2.5, 3.5, 4.5)
# In pixels of each level. A mean square over 16 chains is noisy, and neighbours have a like one.
_LEVEL_BLURS = (1.1, 1.1, 0.7)


class Multilevel(Stateful):
    """K = Σ_l P_l D_l P_lᵀ, where P_l refines level l of an image pyramid to the full grid.

    The data pin z inside the object and leave it free outside, at every scale, so each D_l is
    an image: one over the mean square of P_lᵀ g, for gradients g of the energy. That mean
    square is the expected curvature along each coarse pixel. ``deflated`` then softens the
    directions that are still too stiff.
    """

    stateful = ("curvatures", "scales", "deflation")

    def __init__(self, gaussian: Gaussian) -> None:
        self._project = gaussian.project
        self._steps = pyramid(gaussian.grid.shape, gaussian.grid.spacing)
        self.curvatures: list[Tensor] = []
        self.scales: list[Tensor] = []
        self.deflation = Deflation()

    def __call__(self, gradient: Tensor) -> Tensor:
        """K g."""
        return self.deflation.of_product(self._sum(self.scales, self._levels(gradient)), gradient)

    def draw(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """A velocity from N(0, K) for each chain."""
        noise = [normal(scale.shape, like, generator) for scale in self.scales]
        return self.deflation.of_velocity(self._sum([s.sqrt() for s in self.scales], noise))

    def learnt(self, gradient: Tensor, rate: float) -> "Multilevel":
        """With the mean squares moved by the share ``rate`` toward this batch's, undeflated."""
        squares = [level.square().mean(0) for level in self._levels(gradient)]
        new, old = copy.copy(self), self.curvatures or squares
        new.curvatures = [a.lerp(b, rate) for a, b in zip(old, squares, strict=True)]
        new.scales, new.deflation = [], Deflation()
        for level, curvature in enumerate(new.curvatures):
            sigma, weight = (x[min(level, len(x) - 1)] for x in (_LEVEL_BLURS, _LEVEL_WEIGHTS))
            smooth = blur(curvature[None], [sigma] * curvature.ndim)[0]
            new.scales.append((weight / smooth.clamp_min(1e-12)).contiguous())
        return new

    def deflated(self, misfit_gradient: LinearMap, z: Tensor) -> "Multilevel":
        """With the misfit's stiffest directions at the image z softened."""
        new = copy.copy(self)
        # Under a truncated expansion, K is symmetric only on gradients that are projected.
        new.deflation = stiff_directions(lambda p: self(self._project(p)), misfit_gradient, z)
        return new

    def _levels(self, image: Tensor) -> list[Tensor]:
        levels = [image]
        for coarsen, _ in self._steps:
            levels.append(coarsen(levels[-1]))
        return levels

    def _sum(self, scales: list[Tensor], levels: list[Tensor]) -> Tensor:
        total = weighted(scales[-1], levels[-1])
        for level in reversed(range(len(self._steps))):
            total = self._steps[level][1](total, scales[level], levels[level])
        return self._project(total)
