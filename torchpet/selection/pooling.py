"""Summing neighbouring cells, for tests of the fit at coarser scales."""

import torch
from torch import Tensor

from torchpet.model.data.term import Cells


def halved(cells: Cells) -> Cells:
    """With neighbours summed in pairs, along each axis. Dead cells add nothing."""
    axes = range(-cells.counts.ndim, 0)

    def pool(values: Tensor) -> Tensor:
        values = torch.where(cells.live, values, 0)
        for axis in axes:
            along = values.movedim(axis, 0)
            sums = along[::2].clone()
            sums[: len(along) // 2] += along[1::2]
            values = sums.movedim(0, axis)
        return values

    variance = None if cells.variance is None else pool(cells.variance)
    return Cells(pool(cells.counts), pool(cells.expected), pool(cells.live.int()) > 0, variance)
