"""Priors on the field z: a Gaussian measure, times exp(-λ TV(z)), times a term of their own."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError, integer
from torchpet.grid import Grid
from torchpet.kernels.differences import total_variation, total_variation_gradient
from torchpet.model.component import Component, pull_back
from torchpet.model.edges import Edges
from torchpet.model.gaussian import ExponentialField, Gaussian, MaternField
from torchpet.state.settings import AUTO, auto_or_number

Mean = float | str | np.ndarray | Tensor


class Prior(Component):
    """p(z) ∝ exp(-forward(z) - λ TV(z)) N(z; ξ, C). A new prior overrides ``forward``.

    C is a Matérn covariance with ``variance`` (γ) and ``length`` (d, in the scan's unit).
    ``mean`` (ξ) is a number or an image of z, and ``tv_weight`` is λ. ``auto`` learns a value
    from the scan in the warm-up. ``self.activity(z)`` is the image u, for a term that needs it.
    """

    _derived = ("gradient",)
    grid: Grid
    gaussian: Gaussian
    activity: Callable[[Tensor], Tensor]
    edges: Edges  # only where ``learnt`` names it

    def __init__(
        self,
        variance: float | str = AUTO,
        length: float | str = AUTO,
        mean: Mean = AUTO,
        tv_weight: float | str = 0.0,
    ) -> None:
        super().__init__()
        self._given = {
            "variance": auto_or_number("prior.variance", variance, above=0),
            "length": auto_or_number("prior.length", length, above=0),
            "tv_weight": auto_or_number("prior.tv_weight", tv_weight, least=0),
        }
        self._mean_image = None
        if isinstance(mean, np.ndarray | Tensor) and mean.ndim:
            image = mean.cpu().numpy() if isinstance(mean, Tensor) else mean
            self._mean_image = torch.from_numpy(np.array(image, np.float64, order="C"))
        else:
            self._given["mean"] = auto_or_number("prior.mean", mean)

    def setup(self, grid: Grid, activity: Callable[[Tensor], Tensor], start: Tensor) -> None:
        """``start`` is a rough image of z. An override calls this first."""
        image = self._mean_image
        if image is not None and (image.shape != grid.shape or not image.isfinite().all()):
            raise InputError(f"prior.mean must be finite and have the grid's shape, {grid.shape}.")
        self.grid, self.activity, self.gaussian = grid, activity, self._measure(grid)
        guess = {
            "variance": max(6 * float(start.var(correction=0)), 1.0),
            "length": 0.08 * max(grid.shape[-2:]) * grid.pixel_size,
            "mean": float(start.mean()),
        }
        self.learnt = {name for name, value in self._given.items() if value is None}
        self.hyperparameters = {}
        self.update(**{k: guess.get(k, 0.0) if v is None else v for k, v in self._given.items()})

    def _measure(self, grid: Grid) -> Gaussian:
        return MaternField(grid)

    def update(self, **hyperparameters: float) -> None:
        super().update(**hyperparameters)
        if hyperparameters.keys() & {"variance", "length", "mean"}:
            now = self.hyperparameters
            mean = now["mean"] if self._mean_image is None else self._mean_image
            self.gaussian.define(now["variance"], now["length"], mean)

    def forward(self, z: Tensor) -> Tensor:
        """Minus the log of the prior's own term, for each chain. Sum it in float64."""
        return z.new_zeros(len(z), dtype=torch.float64)

    def gradient(self, z: Tensor) -> Tensor:
        return pull_back(self, z, None)

    @property
    def tv_axes(self) -> list[float]:
        """The factor on each axis's differences that makes TV(z) approximate ∫|∇z|."""
        return [math.prod(self.grid.spacing) / h for h in self.grid.spacing]

    def terms(self, gaussian_only: bool = False) -> list["Term"]:
        """What multiplies the Gaussian measure; with ``gaussian_only``, its quadratic part."""
        terms: list[Term] = []
        if type(self).forward is not Prior.forward and not gaussian_only:
            terms.append(("own", 1.0, self, self.gradient))
        if self.hyperparameters["tv_weight"] and not gaussian_only:
            terms.append(("tv", self.hyperparameters["tv_weight"], self.tv, self.tv_gradient))
        return terms

    def tv(self, z: Tensor) -> Tensor:
        return total_variation(z, self.tv_axes)

    def tv_gradient(self, z: Tensor) -> Tensor:
        return total_variation_gradient(z, self.tv_axes)


#: A name, a weight, an energy and its gradient.
Term = tuple[str, float, Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]


class Matern(Prior):
    """The default: a Matérn field, and a quadratic term that spares the edges it finds.

    ``edge_weight`` is that term's weight; its edges are always learnt. ``auto`` learns the
    weight too if the variance is learnt and there is no TV term, and is zero otherwise.
    """

    def __init__(
        self,
        variance: float | str = AUTO,
        length: float | str = AUTO,
        mean: Mean = AUTO,
        tv_weight: float | str = 0.0,
        edge_weight: float | str = AUTO,
    ) -> None:
        super().__init__(variance, length, mean, tv_weight)
        weight = auto_or_number("prior.edge_weight", edge_weight, least=0)
        adapts = self._given["variance"] is None and self._given["tv_weight"] == 0
        self._given["edge_weight"] = 0.0 if weight is None and not adapts else weight

    def setup(self, grid: Grid, activity: Callable[[Tensor], Tensor], start: Tensor) -> None:
        super().setup(grid, activity, start)
        self.edges = Edges(grid)
        if self._given["edge_weight"] != 0:
            self.learnt.add("edges")

    def terms(self, gaussian_only: bool = False) -> list[Term]:
        terms = super().terms(gaussian_only)
        if weight := self.hyperparameters["edge_weight"]:
            terms.append(("edges", weight, self.edges, self.edges.gradient))
        return terms


class TVGaussian(Prior):
    """The prior of Zhou et al.: C = γ exp(-‖x - x'‖₁ / d), in its ``modes`` leading modes (N)."""

    def __init__(
        self,
        variance: float | str = AUTO,
        length: float | str = AUTO,
        mean: Mean = 0.0,
        tv_weight: float | str = 0.0,
        modes: int | None = None,
    ) -> None:
        super().__init__(variance, length, mean, tv_weight)
        self.modes = None if modes is None else integer("prior.modes", modes, least=1)

    def _measure(self, grid: Grid) -> Gaussian:
        if (self.modes or 0) > math.prod(grid.shape):
            raise InputError(
                f"prior.modes is {self.modes}, but the grid has only {math.prod(grid.shape)} "
                "pixels. Give fewer, or null for all."
            )
        return ExponentialField(grid, self.modes)
