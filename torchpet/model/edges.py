"""A Gaussian term that smooths flat regions and along edges, but not across them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpet.grid import Grid
from torchpet.kernels.chains import inner
from torchpet.kernels.graph import graph_laplacian
from torchpet.kernels.separable import blur
from torchpet.model.terms import Term


class Edges(Term):
    """``edge_weight``/2 Σ ∇zᵀ W ∇z, where W = (1 + T / floor)⁻¹ for a guide's structure tensor T.

    In a plane W is a 2 x 2 matrix on each cell of four pixels, written as ``links``: weights on
    the cell's sides and diagonals. Between planes it is a number. The guide is always learnt,
    and a weight of None is learnt too.
    """

    learnt_maps = ("links",)
    links: Tensor

    def __init__(self, edge_weight: float | None) -> None:
        super().__init__()
        self.hyperparameters = {"edge_weight": edge_weight or 0.0}
        self.learnt = {"edge_weight"} if edge_weight is None else set()
        if edge_weight != 0:
            self.learnt.add("links")

    def setup(self, grid: Grid, activity: Callable[[Tensor], Tensor]) -> None:
        super().setup(grid, activity)
        rows, columns = grid.shape[-2:]
        self._stack = len(grid.shape) == 3 and grid.shape[0] > 1
        self._offsets = [1, columns, columns + 1, max(columns - 1, 1), rows * columns]
        del self._offsets[4 + self._stack :]
        size = (len(self._offsets), math.prod(grid.shape))
        self.register_buffer("links", torch.zeros(size, dtype=torch.float64))

    @property
    def is_active(self) -> bool:
        return self.hyperparameters["edge_weight"] > 0

    def forward(self, z: Tensor) -> Tensor:
        return inner(z, self.gradient(z)) / 2

    def gradient(self, z: Tensor) -> Tensor:
        return graph_laplacian(z, self._offsets, self.links * self.hyperparameters["edge_weight"])

    def roughness(self, z: Tensor, links: Tensor) -> Tensor:
        """Σ ∇zᵀ W ∇z for other ``links``."""
        return inner(z, graph_laplacian(z, self._offsets, links))

    def links_for(self, guide: Tensor, inside: Tensor, window: float, contrast: float) -> Tensor:
        """W for an image of z.

        T is averaged over a Gaussian ``window``, in the grid's unit. A slope of ``contrast``
        times the mean slope, weighted by ``inside``, halves W across it.
        """
        if min(guide.shape[-2:]) < 2:
            return self.links
        sigmas = [window / h for h in self.grid.spacing]
        right, down = guide.diff(dim=-1), guide.diff(dim=-2)
        dx, dy = (right[..., 1:, :] + right[..., :-1, :]) / 2, (down[..., 1:] + down[..., :-1]) / 2
        xx, yy, xy = blur(torch.stack([dx * dx, dy * dy, dx * dy]), sigmas)
        inside = inside[..., 1:, 1:]
        slope = ((xx + yy).sqrt() * inside).sum() / inside.sum().clamp_min(1e-6)
        floor = (contrast * slope).clamp_min(1e-6) ** 2
        determinant = floor**2 + floor * (xx + yy) + (xx * yy - xy * xy).clamp_min(0)
        wxx, wyy, wxy = (floor * t / determinant for t in (floor + yy, floor + xx, -xy))
        across, along = (wxx - wxy.abs()) / 2, (wyy - wxy.abs()) / 2
        weights = [
            pad(across, (0, 1, 0, 1)) + pad(across, (0, 1, 1, 0)),
            pad(along, (0, 1, 0, 1)) + pad(along, (1, 0, 0, 1)),
            pad(wxy.clamp_min(0), (0, 1, 0, 1)),
            pad((-wxy).clamp_min(0), (1, 0, 0, 1)),
        ]
        if self._stack:
            ratio = (self.grid.pixel_size / self.grid.plane_spacing) ** 2
            zz = ratio * blur(guide.diff(dim=0)[None] ** 2, sigmas)[0]
            weights.append(pad(ratio * floor / (floor + zz), (0, 0, 0, 0, 0, 1)))
        return torch.stack(weights).flatten(1).contiguous().to(self.links)
