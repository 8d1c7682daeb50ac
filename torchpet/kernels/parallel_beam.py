"""The parallel-beam projector: Joseph's kernels where they serve, and their twin elsewhere."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.joseph import Joseph
from torchpet.kernels.layout import compiled
from torchpet.kernels.poisson import poisson_gradient
from torchpet.kernels.sparse import SparseMatrix, joseph_matrix

_STORED_WEIGHTS = 60_000_000  # beyond this, the plain twin too makes its weights as it goes


class ParallelLines:
    """Projects the planes of an image of ``shape`` one by one."""

    def __init__(
        self, shape: tuple[int, ...], pixel_size: float, angles: np.ndarray, positions: np.ndarray
    ) -> None:
        self._shape, self._pixel_size = shape, pixel_size
        self._angles, self._positions = angles, positions
        self._kernels = Joseph(self._shape, self._pixel_size, self._angles, self._positions)
        self._stored: dict[tuple[Any, ...], SparseMatrix] = {}
        weights = 2 * max(self._shape[-2:]) * len(self._angles) * len(self._positions)
        self._blocks = np.array_split(np.arange(len(self._angles)), 1 + weights // _STORED_WEIGHTS)

    def project(self, image: Tensor) -> Tensor:
        if compiled(image):
            return self._kernels.project(image)
        parts = [self._twin(views, image, adjoint=False) for views in self._blocks]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)

    def back_project(self, sinogram: Tensor) -> Tensor:
        if compiled(sinogram):
            return self._kernels.back_project(sinogram)
        first, *rest = (
            self._twin(views, sinogram[..., views[0] : views[-1] + 1, :], adjoint=True)
            for views in self._blocks
        )
        return sum(rest, start=first)

    def fused_gradient(self, bins: Tensor, of_events: bool = False) -> Callable[[Tensor], Tensor]:
        """Aᵀ ``poisson_gradient``(A u, bins) as a function of u, which skips the empty bins.

        Those contribute their factor, whatever u is.
        """
        skips = not of_events and compiled(bins) and bool(bins[0].any())
        if skips:
            lines, places = self._kernels.only(bins[0].numpy() > 0)
            counted = bins.flatten(1)[:, places].contiguous()
            rest = self.back_project(torch.where(bins[:1] > 0, 0, bins[1]))[0].contiguous()

        def gradient(image: Tensor) -> Tensor:
            if not (skips and compiled(image)):
                return self.back_project(
                    poisson_gradient(self.project(image), bins, None, of_events)
                )
            return lines.back_project(poisson_gradient(lines.project(image), counted), rest)

        return gradient

    def _twin(self, views: np.ndarray, batch: Tensor, adjoint: bool) -> Tensor:
        key = (adjoint, batch.dtype, batch.device)
        if (twin := self._stored.get(key)) is None:
            shape, size = self._shape, self._pixel_size
            matrix = joseph_matrix(shape, size, self._angles[views], self._positions)
            target = shape if adjoint else (*shape[:-2], len(views), len(self._positions))
            twin = SparseMatrix(matrix.T if adjoint else matrix, target).to(batch)
            if len(self._blocks) == 1:
                self._stored[key] = twin
        return twin(batch)
