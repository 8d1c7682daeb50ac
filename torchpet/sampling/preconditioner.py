"""HMC's inverse mass: a sum over resolutions, each with a map of scales."""

import copy

import torch
from torch import Tensor

from torchpet.kernels.chains import normal, weighted
from torchpet.kernels.pyramid import Resampling, pyramid
from torchpet.kernels.separable import blur
from torchpet.model.gaussian import Gaussian
from torchpet.sampling.deflation import Deflation, LinearMap, stiff_directions
from torchpet.state import Stateful

# The finest level holds most of the dimensions, and so of the energy error, while the coarse
# ones hold most of the variance: it pays to move these faster.
_LEVEL_WEIGHTS = (0.7, 1.0, 1.6, 2.5, 3.5, 4.5)
# In pixels of each level. A mean square over 16 chains is noisy, and neighbours have a like one.
_LEVEL_BLURS = (1.1, 1.1, 0.7)
# The same for sheets, and the multiple of their median scale that the pyramid covers already.
_SHEET_WEIGHTS, _SHEET_BLUR, _COVERED = (1.0, 1.5, 2.0), 0.7, 1.5

Steps = list[tuple[Resampling, Resampling]]


class Multilevel(Stateful):
    """K = Σ_l P_l D_l P_lᵀ, where P_l refines level l of an image pyramid to the full grid.

    The data pin z inside the object and leave it free outside, at every scale, so each D_l is
    an image: one over the mean square of P_lᵀ g, for gradients g of the energy. That mean
    square is the expected curvature along each coarse pixel. ``deflated`` then softens the
    directions that are still too stiff.

    Beside an edge, a sheet of pixels moves as one and apart from its neighbours. For those there
    are further pyramids, each of which leaves one axis fine. The lists hold their levels last.
    """

    stateful = ("curvatures", "scales", "deflation")

    def __init__(self, gaussian: Gaussian) -> None:
        self._project = gaussian.project
        shape, spacing = gaussian.grid.shape, gaussian.grid.spacing
        self._steps = pyramid(shape, spacing)
        sheets = (pyramid(shape, spacing, axis) for axis, n in enumerate(shape) if n > 2)
        self._sheets = [steps[: len(_SHEET_WEIGHTS)] for steps in sheets if steps]
        self.curvatures: list[Tensor] = []
        self.scales: list[Tensor] = []
        self.deflation = Deflation()

    def __call__(self, gradient: Tensor) -> Tensor:
        """K g."""
        levels = self._levels(gradient, self._sheets_in_use)
        return self.deflation.of_product(self._sum(self.scales, levels), gradient)

    def draw(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """A velocity from N(0, K) for each chain."""
        noise = [normal(scale.shape, like, generator) for scale in self.scales]
        return self.deflation.of_velocity(self._sum([s.sqrt() for s in self.scales], noise))

    def learnt(self, gradient: Tensor, rate: float) -> "Multilevel":
        """With the mean squares moved by the share ``rate`` toward this batch's, undeflated."""
        squares = [level.square().mean(0) for level in self._levels(gradient, self._sheets)]
        new, old = copy.copy(self), self.curvatures or squares
        new.curvatures = [a.lerp(b, rate) for a, b in zip(old, squares, strict=True)]
        new.scales, new.deflation = [], Deflation()
        curvatures = iter(new.curvatures)
        for level in range(len(self._steps) + 1):
            sigma, weight = (x[min(level, len(x) - 1)] for x in (_LEVEL_BLURS, _LEVEL_WEIGHTS))
            new.scales.append(weight * _inverse(next(curvatures), sigma))
        for steps in self._sheets:
            for weight in _SHEET_WEIGHTS[: len(steps)]:
                scale = _inverse(next(curvatures), _SHEET_BLUR)
                new.scales.append(weight * (scale - _COVERED * scale.median()).clamp_min(0))
        return new

    def deflated(self, misfit_gradient: LinearMap, z: Tensor) -> "Multilevel":
        """With the misfit's stiffest directions at the image z softened."""
        new = copy.copy(self)
        # Under a truncated expansion, K is symmetric only on gradients that are projected.
        new.deflation = stiff_directions(lambda p: self(self._project(p)), misfit_gradient, z)
        return new

    @property
    def _sheets_in_use(self) -> list[Steps]:
        """A run that format 1 stored has none."""
        return self._sheets if len(self.scales) > len(self._steps) + 1 else []

    def _levels(self, image: Tensor, sheets: list[Steps]) -> list[Tensor]:
        levels = [image]
        for steps in (self._steps, *sheets):
            level = image
            for coarsen, _ in steps:
                levels.append(level := coarsen(level))
        return levels

    def _sum(self, scales: list[Tensor], levels: list[Tensor]) -> Tensor:
        """From the last level to the first, each pyramid from its top."""
        pairs = list(zip(scales, levels, strict=True))
        tops = []
        for steps in reversed(self._sheets_in_use):
            tops.append((steps[0][1], _gathered(steps[1:], pairs)))
        total = _gathered(self._steps, pairs)
        for refine, top in tops:
            total = refine(top, None, total)
        return self._project(total)


def _gathered(steps: Steps, pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The sum of one pyramid's scaled levels, which are taken off the end of ``pairs``."""
    total = weighted(*pairs.pop())
    for _, refine in reversed(steps):
        total = refine(total, *pairs.pop())
    return total


def _inverse(curvature: Tensor, sigma: float) -> Tensor:
    smooth = blur(curvature[None], [sigma] * curvature.ndim)[0]
    return smooth.clamp_min(1e-12).reciprocal().contiguous()
