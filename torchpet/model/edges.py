"""A Gaussian term that smooths flat regions and along edges, but not across them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpet.grid import Grid
from torchpet.kernels.chains import inner
from torchpet.kernels.graph import Graph
from torchpet.model.learning.edges import EdgeUpdate
from torchpet.model.learning.update import Update
from torchpet.model.links import offsets
from torchpet.model.terms import Term


class Edges(Term):
    """½ (``edge_weight`` zᵀ L z + ``bend_weight`` ‖L z‖²), where L z = -∇ · (W ∇z).

    The first part resists slopes and the second curvature. W comes from a guide image, as
    ``links`` between neighbours, and is always learnt. A weight of None is learnt too.
    """

    learnt_maps = ("links",)
    links: Tensor

    def __init__(self, edge_weight: float | None, bend_weight: float | None = 0.0) -> None:
        super().__init__()
        given = {"edge_weight": edge_weight, "bend_weight": bend_weight}
        self.hyperparameters = {name: weight or 0.0 for name, weight in given.items()}
        self.learnt = {name for name, weight in given.items() if weight is None}
        if self.learnt or self.is_active:
            self.learnt.add("links")

    def setup(self, grid: Grid, activity: Callable[[Tensor], Tensor]) -> None:
        super().setup(grid, activity)
        self._graph = Graph(offsets(grid.shape))
        size = (len(self._graph.offsets), math.prod(grid.shape))
        self.register_buffer("links", torch.zeros(size, dtype=torch.float64))

    @property
    def is_active(self) -> bool:
        return any(self.hyperparameters.values())

    def offered_updates(self) -> list[Update]:
        return [EdgeUpdate(self, self.roughness)] if self.learnt else []

    def forward(self, z: Tensor) -> Tensor:
        return inner(z, self.gradient(z)) / 2

    def gradient(self, z: Tensor) -> Tensor:
        slope, bend = self.hyperparameters["edge_weight"], self.hyperparameters["bend_weight"]
        if bend:
            z, slope = self._graph.laplacian(z, self.links, bend, slope), 1.0
        return self._graph.laplacian(z, self.links, slope)

    def roughness(self, z: Tensor, links: Tensor) -> dict[str, Tensor]:
        """What each weight multiplies, zᵀ L z and ‖L z‖², pixel by pixel, for other ``links``."""
        z = z - z.mean()
        bent, of_squares = self._graph.laplacian(torch.stack([z, z**2]), links)
        return {"edge_weight": z * bent - of_squares / 2, "bend_weight": bent**2}
