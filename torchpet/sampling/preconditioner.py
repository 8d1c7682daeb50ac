"""HMC's inverse mass: a sum over resolutions, each with a map of scales."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpet.kernels.chains import normal, weighted
from torchpet.kernels.differences import screened_laplacian
from torchpet.kernels.pyramid import Pyramid, halvings
from torchpet.kernels.separable import blur
from torchpet.linalg import LinearMap
from torchpet.model.gaussian import Gaussian
from torchpet.sampling.deflation import Deflation, Slabs, stiff_directions
from torchpet.state import Stateful

# The finest level holds most of the dimensions, and so of the energy error, while the coarse
# ones hold most of the variance: it pays to move these faster.
_LEVEL_WEIGHTS = (0.7, 1.0, 1.6, 2.5, 3.5, 4.5)
# In pixels of each level. A mean square over 16 chains is noisy, and neighbours have a like one.
_LEVEL_BLURS = (1.1, 1.1, 0.7)
# The same for sheets, and the multiple of their median scale that the pyramid covers already.
_SHEET_WEIGHTS, _SHEET_BLUR, _COVERED = (1.0, 1.5, 2.0), 0.7, 1.5
# c, in a volume of more voxels than this. A smaller one has few stiff directions, which deflation
# removes for less.
_HIGH_PASS, _LARGE = 0.5, 2**16


class Multilevel(Stateful):
    """K = Σ_l P_l D_l P_lᵀ, where P_l refines level l of an image pyramid to the full grid.

    The data pin z inside the object and leave it free outside, at every scale, so each D_l is
    an image: one over the mean square of P_lᵀ g, for gradients g of the energy. That mean
    square is the expected curvature along each coarse pixel. ``deflated`` then softens the
    directions that are still too stiff.

    Along an edge, a sheet of pixels moves as one and apart from its neighbours. For those there
    are further pyramids, each of which leaves one axis fine. The lists hold their levels last.

    Each level also moves all patterns that are broader than its own, which the counts pin hardest.
    In a large volume, thousands of directions become stiff by that. So a coarse level's D_l is
    there B D_l B, where B = 1 - c Δ favours the level's own band, and c is ``high_pass``.
    """

    stateful = ("curvatures", "scales", "deflation", "slabs", "high_pass")

    def __init__(self, gaussian: Gaussian) -> None:
        self._gaussian = gaussian
        shape, spacing = gaussian.grid.shape, gaussian.grid.spacing
        levels = halvings(shape, spacing)
        sheets = [halvings(shape, spacing, axis) for axis, n in enumerate(shape) if n > 2]
        sheets = [shapes[: len(_SHEET_WEIGHTS)] for shapes in sheets]
        self._pyramid = Pyramid(shape, [levels, *sheets])
        self._levels, self._sheets = len(levels) + 1, [len(shapes) for shapes in sheets]
        self.curvatures: list[Tensor] = []
        self._scales: list[Tensor] = []
        self.deflation, self.slabs = Deflation(), Slabs()
        is_large = gaussian.grid.is_volume and math.prod(shape) > _LARGE
        self.high_pass = _HIGH_PASS if is_large else 0.0

    @property
    def scales(self) -> list[Tensor]:
        """Each D_l. A run that format 1 stored has none for sheets, which counts as zeros."""
        return self._scales

    @scales.setter
    def scales(self, scales: list[Tensor]) -> None:
        self._scales = scales
        if scales:
            flat = torch.cat([scale.flatten() for scale in scales])
            self._flat = pad(flat, (0, sum(self._pyramid.sizes) - len(flat)))
            self._finest = pad(scales[0].flatten(), (0, sum(self._pyramid.sizes[1:])), value=1.0)
            self._in_use = self._flat[self._pyramid.sizes[0] :].nonzero()[:, 0]

    def __call__(self, gradient: Tensor) -> Tensor:
        """K g."""
        inner = self.slabs.of_gradient(gradient)
        coarse = self._pyramid.coarsened(inner)
        for level, scale in self._filtered_levels(coarse):
            level.copy_(self._filter(weighted(scale, self._filter(level))))
        product = self._pyramid.summed(self._left_to_sum, inner, coarse)
        product = self._gaussian.project(self.slabs.of_velocity(product))
        return self.deflation.of_product(product, gradient)

    def draw(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """A velocity from N(0, K) for each chain. Most of a sheet's scales are zero."""
        fine = normal(self.scales[0].shape, like, generator)
        coarse = fine.new_zeros(sum(self._pyramid.sizes[1:]), len(fine))
        coarse.index_copy_(0, self._in_use, normal(self._in_use.shape, like, generator).T)
        for level, scale in self._filtered_levels(coarse.T):
            level.copy_(self._filter(weighted(scale.sqrt(), level)))
        velocity = self._pyramid.summed(self._left_to_sum.sqrt(), fine, coarse.T)
        return self.deflation.of_velocity(self._gaussian.project(self.slabs.of_velocity(velocity)))

    def _filter(self, level: Tensor) -> Tensor:
        """B, along the axes that this level has halved."""
        sizes = zip(level.shape[1:], self._gaussian.grid.shape, strict=True)
        axes = [self.high_pass * (own < whole) for own, whole in sizes]
        return screened_laplacian(level, axes) if any(axes) else level

    def _filtered_levels(self, coarse: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of the levels that have a B, each with its D_l."""
        if not self.high_pass:
            return []
        return list(zip(self._pyramid.split(coarse, coarse), self.scales, strict=True))[1:]

    @property
    def _left_to_sum(self) -> Tensor:
        """The scales that the pyramid applies itself."""
        return self._finest if self.high_pass else self._flat

    def learnt(self, gradient: Tensor, rate: float) -> "Multilevel":
        """With the mean squares moved by the fraction ``rate`` toward this batch's, undeflated."""
        return self._of([old.lerp(new, rate) for old, new in self._squares(gradient)])

    def balanced(self, gradient: Tensor) -> "Multilevel":
        """The same, with the geometric mean of the old mean squares and this batch's."""
        return self._of([old.sqrt() * new.sqrt() for old, new in self._squares(gradient)])

    def _squares(self, gradient: Tensor) -> list[tuple[Tensor, Tensor]]:
        squares = [self._filter(level).square().mean(0) for level in self._split(gradient)]
        return list(zip(self.curvatures or squares, squares, strict=True))

    def _of(self, curvatures: list[Tensor]) -> "Multilevel":
        scales, left = [], iter(curvatures)
        for level in range(self._levels):
            sigma, weight = (x[min(level, len(x) - 1)] for x in (_LEVEL_BLURS, _LEVEL_WEIGHTS))
            scales.append(weight * _inverse(next(left), sigma))
        for depth in self._sheets:
            for weight in _SHEET_WEIGHTS[:depth]:
                scale = _inverse(next(left), _SHEET_BLUR)
                scales.append(weight * (scale - _COVERED * scale.median()).clamp_min(0))
        return self._with(curvatures, scales)

    def rescaled(self, factors: Tensor) -> "Multilevel":
        """With each pixel's part of K about so many times as large, undeflated."""
        sums = self._split(torch.stack([factors.log(), torch.ones_like(factors)]))
        pairs = zip(self.scales, sums, strict=True)
        return self._with(self.curvatures, [s * (log / one).exp() for s, (log, one) in pairs])

    def deflated(self, misfit_gradient: LinearMap, z: Tensor) -> "Multilevel":
        """With the misfit's stiffest directions at the image z softened."""
        new, gaussian = copy.copy(self), self._gaussian
        # Under a truncated expansion, K is symmetric only on gradients that are projected.
        new.deflation, new.slabs = stiff_directions(
            lambda p: self(gaussian.project(p)), misfit_gradient, z, not gaussian.truncated
        )
        return new

    def _split(self, image: Tensor) -> list[Tensor]:
        return self._pyramid.split(image, self._pyramid.coarsened(image))

    def _with(self, curvatures: list[Tensor], scales: list[Tensor]) -> "Multilevel":
        new = copy.copy(self)
        new.curvatures, new.deflation, new.slabs = curvatures, Deflation(), Slabs()
        new.scales = [scale.contiguous() for scale in scales]
        return new


def _inverse(curvature: Tensor, sigma: float) -> Tensor:
    smooth = blur(curvature[None], [sigma] * curvature.ndim)[0]
    return smooth.clamp_min(1e-12).reciprocal()
