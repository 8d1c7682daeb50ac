"""Grids that divide each pixel of a scan's grid into cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchpet.grid.grid import Grid, subsampled

MOST_FACTOR = 4
"""The most cells to a pixel, along one axis."""

_MOST_CELLS = 2**25


@dataclass(frozen=True, eq=False)
class Cells:
    """A lattice of ``([planes,] rows, columns)``, and its map to the world, as a grid's."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @classmethod
    def dividing(cls, grid: Grid, factors: Sequence[int]) -> "Cells":
        """The cells that fill a grid, with ``factors`` of them to a pixel along each axis."""
        plane, row, column = (1 / factor for factor in (1, *factors)[-3:])
        first = ((column - 1) / 2, (row - 1) / 2, (plane - 1) / 2)
        shape = tuple(n * factor for n, factor in zip(grid.shape, factors, strict=True))
        return cls(shape, subsampled(grid.affine, first, (column, row, plane)))

    def planes(self) -> Iterator["Cells"]:
        for plane in range(math.prod(self.shape[:-2])):
            yield Cells(self.shape[-2:], subsampled(self.affine, (0, 0, plane), (1, 1, 1)))


def factors_of(shape: Sequence[int], grid_shape: Sequence[int]) -> tuple[int, ...]:
    """The cells to a pixel along each axis of a fine array."""
    return tuple(n // pixels for n, pixels in zip(shape, grid_shape, strict=True))


def factors_for(affine: np.ndarray, grid: Grid, *, sharp: bool) -> tuple[int, ...]:
    """The cells to a pixel that keep the detail of an image with this affine.

    An image with ``sharp`` edges is not interpolated, so its edges would move by up to half a
    cell. It gets the most cells, unless fewer meet the sides of its voxels exactly.
    """
    to_grid = np.linalg.solve(grid.affine, affine)
    voxels = np.linalg.norm(np.linalg.inv(to_grid)[:3, :3], axis=0)  # to a pixel
    corner = to_grid[:3] @ [-0.5, -0.5, -0.5, 1] + 0.5

    def meets(axis: int, factor: int) -> bool:
        places = np.append(to_grid[axis, :3], corner[axis]) * factor
        near = np.abs(places - np.rint(places)) < [1e-4, 1e-4, 1e-4, 1e-2]
        return bool(near.all())

    def factor(axis: int) -> int:
        least = max(1, math.ceil(voxels[axis] - 0.01))
        enough = (n for n in range(least, MOST_FACTOR) if not sharp or meets(axis, n))
        return next(enough, MOST_FACTOR)

    factors = np.array([factor(axis) for axis in range(len(grid.shape))][::-1])
    while math.prod(grid.shape) * factors.prod() > _MOST_CELLS and factors.max() > 1:
        sizes = np.where(factors > 1, np.divide(grid.spacing, factors), np.inf)
        factors[sizes == sizes.min()] -= 1
    return tuple(factors.tolist())
