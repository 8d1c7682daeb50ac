"""Parallax: the loss of resolution with the distance from the scanner's axis."""

import math
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.kernels.sparse import SparseMatrix
from torchpet.model.forward.linear import linear

_MOVED = 1 / 3  # of a pixel's activity in one step: three-point steps then have no excess kurtosis


class Parallax(nn.Module):
    """Spreads each pixel along the radius, by a Gaussian whose FWHM is ``growth`` times it.

    A photon that meets a crystal obliquely may stop in its neighbour, which blurs radially. The
    kernel keeps each pixel's total and its centre. It is not symmetric, since it varies.
    """

    def __init__(self, grid: Grid, growth: float) -> None:
        super().__init__()
        matrix = _diffusion(grid.shape[-2], grid.shape[-1], growth / FWHM_PER_SIGMA)
        self.matrix = SparseMatrix(matrix, grid.shape)
        self.transpose = SparseMatrix(matrix.T, grid.shape)

    def forward(self, image: Tensor) -> Tensor:
        return linear(image, self.matrix, self.transpose)

    def adjoint(self, image: Tensor) -> Tensor:
        return linear(image, self.transpose, self.matrix)


def _diffusion(rows: int, columns: int, rate: float) -> Any:
    """A random walk in a plane with the covariance ``rate``² x xᵀ, at x from the centre.

    That covariance is split between the grid's axis and the diagonal that x lies between, which
    keeps the variance along x and adds up to a sixth of it across.
    """
    from scipy import sparse

    row, column = np.indices((rows, columns)).reshape(2, -1)
    down, right = row - (rows - 1) / 2, column - (columns - 1) / 2
    long, short = np.maximum(abs(down), abs(right)), np.minimum(abs(down), abs(right))
    steep = abs(down) > abs(right)
    along, diagonal = long * (long - short), long * short
    radial = along * long**2 + diagonal * (long + short) ** 2
    scale = rate**2 * (long**2 + short**2) ** 2 / np.maximum(radial, 1e-12)
    moves: list[Any] = [
        (steep, ~steep, scale * along),
        (1, np.sign(down * right), scale * diagonal),
    ]
    steps = max(math.ceil((scale * (along + diagonal)).max() / _MOVED), 1)

    size, pixel = rows * columns, np.arange(rows * columns)
    step = sparse.identity(size, format="csr")
    for dr, dc, variance in moves:
        for sign in (1, -1):  # what would leave the grid stays at its border
            to_row = (row + sign * dr).clip(0, rows - 1)
            to = (to_row * columns + (column + sign * dc).clip(0, columns - 1)).astype(int)
            moved = variance / (2 * steps)
            step = step + sparse.csr_matrix((moved, (to, pixel)), shape=(size, size))
            step = step - sparse.diags(moved)
    walk = step
    for _ in range(steps - 1):
        walk = step @ walk
        walk.data[walk.data < 1e-6] = 0
        walk.eliminate_zeros()
    return walk @ sparse.diags(1 / np.asarray(walk.sum(0)).ravel())
