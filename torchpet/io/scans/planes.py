"""Picking planes from a stack, and summing them."""

from dataclasses import dataclass

import numpy as np

from torchpet.errors import InputError, integer
from torchpet.grid.grid import Grid, subsampled


@dataclass(frozen=True)
class Planes:
    """``count`` planes of a stack from ``first``, in groups of ``group`` to be summed."""

    first: int
    count: int
    group: int
    flat: bool  # whether the result is a 2-D scan

    def pick(self, stack: np.ndarray) -> np.ndarray:
        """The chosen planes of a stack; anything that serves all planes alike is kept."""
        return stack[self.first : self.first + self.count] if stack.ndim == 3 else stack

    def sum(self, picked: np.ndarray) -> np.ndarray:
        """The sum of each group of the picked planes."""
        summed = picked.reshape(-1, self.group, *picked.shape[-2:]).sum(axis=1)
        return summed[0] if self.flat else summed

    def picked_grid(self, grid: Grid) -> Grid:
        """The grid of the picked planes, which stay where they were in the world."""
        if len(grid.shape) == 2 or self.count == grid.shape[0]:
            return grid
        placement = subsampled(grid.affine, (0, 0, self.first), (1, 1, 1))
        return Grid((self.count, *grid.shape[1:]), grid.pixel_size, grid.plane_spacing, placement)

    def summed_grid(self, picked: Grid) -> Grid:
        """The grid of the sums, each at the middle of its group."""
        shape = (self.count // self.group, *picked.shape[-2:])[self.flat :]
        placement = picked.placement
        if placement is not None:
            placement = subsampled(placement, (0, 0, (self.group - 1) / 2), (1, 1, self.group))
        return Grid(shape, picked.pixel_size, picked.plane_spacing * self.group, placement)


def choose_planes(
    shape: tuple[int, ...], planes: int | list[int] | None, sum_planes: bool | int
) -> Planes:
    """Check ``data.planes`` and ``data.sum_planes`` against the shape of the counts."""
    total = shape[0] if len(shape) == 3 else 1
    ends = [0, total - 1] if planes is None else planes
    if not isinstance(ends, list | tuple):
        ends = [ends]
    if len(ends) not in (1, 2):
        raise InputError(f"data.planes must be one plane or [first, last]; got {planes!r}.")
    first = integer("data.planes", ends[0], least=0, most=total - 1)
    count = integer("The last of data.planes", ends[-1], least=first, most=total - 1) - first + 1
    if isinstance(sum_planes, bool):
        group = count if sum_planes else 1
    else:
        group = integer("data.sum_planes", sum_planes, least=1, most=count)
    if count % group:
        raise InputError(
            f"{count} planes do not divide into groups of data.sum_planes={group}. "
            "Pick a multiple with data.planes=[first,last]."
        )
    asked = planes is not None or bool(sum_planes)
    return Planes(first, count, group, flat=len(shape) == 2 or (asked and count == group))
