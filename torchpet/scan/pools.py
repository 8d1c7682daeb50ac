"""A list's counts pooled into a coarse sinogram, for the test of fit.

A list has no bins to compare with their means. A pool's mean is a sum over millions of lines, so it
is estimated from a random sample of them that the scan keeps.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.scan.checks import as_real
from torchpet.scan.geometry import Geometry

SHAPE = (4, 24, 32)  # slabs, views and radial bins: at 300,000 counts, about 100 in each
_OUTSIDE = math.prod(SHAPE)


class Sample(NamedTuple):
    """Lines, each drawn with a ``chance``, with the factors and background of all their time."""

    first: np.ndarray
    second: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Sample":
        return cls(table[:, :3], table[:, 3:6], *table[:, 6:].T)

    def table(self) -> np.ndarray:
        return np.column_stack(self).astype(np.float32)

    def thinned(self, n: int) -> "Sample":
        """For one of ``n`` subsets: a line stands for 1 / chance lines, and now an nth as many."""
        return self._replace(chance=self.chance * n)


def checked_sample(values: object) -> np.ndarray:
    table = as_real("sample", values)
    if (
        table.shape[1:] != (9,)
        or np.isinf(table).any()
        or np.isnan(table[:, :6]).any()  # NaN is allowed for unknown factors and background
        or not (table[:, 8] > 0).all()
    ):
        raise InputError("sample is not the table of lines that torchpet wrote. Leave it out.")
    return table.astype(np.float32)


def reach(grid: Grid) -> float:
    """No line that passes the axis at more than this meets the grid."""
    return math.hypot(*(n + 1 for n in grid.shape[-2:])) * grid.pixel_size / 2


def pools(first: np.ndarray, second: np.ndarray, grid: Grid) -> np.ndarray:
    """Each line's flat index in ``SHAPE``, or one beyond the last if it lies beside the grid."""
    first, second = (x.reshape(-1, x.shape[-1]).astype(np.float32) for x in (first, second))
    middle, along = (first + second) / 2, second - first
    # The offset keeps the exact angles of a regular scanner off the pools' borders.
    angle = (np.arctan2(along[:, 0], -along[:, 1]) + 1e-3) % np.pi
    s = middle[:, 0] * np.cos(angle - 1e-3) + middle[:, 1] * np.sin(angle - 1e-3)
    height = grid.shape[0] * grid.plane_spacing
    z = middle[:, 2] / height if len(grid.shape) == 3 else np.zeros_like(s)
    places = (z + 0.5001, angle / np.pi, s / (2 * reach(grid)) + 0.5001)
    index = [(x * n).astype(np.int64) for x, n in zip(places, SHAPE, strict=True)]
    flat = np.ravel_multi_index(index, SHAPE, mode="clip")
    return np.where(np.abs(s) < reach(grid), flat, _OUTSIDE)


def pooled(pieces: Iterable[tuple[Geometry, np.ndarray]], grid: Grid) -> np.ndarray:
    """The sum in each pool of values that lie on lines."""
    total = np.zeros(_OUTSIDE + 1)
    for geometry, values in pieces:
        total += np.bincount(pools(*geometry.lines(), grid), values.ravel(), _OUTSIDE + 1)
    return total[:-1].reshape(SHAPE)
