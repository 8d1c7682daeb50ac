"""An image of levels, one for each label, from the labels' shares of pixels that may be shifted.

A node is a pixel-sized box on the lattice of the fine label image. Between nodes the shares are
interpolated linearly, which is exact for a box that is shifted as a whole.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.layout import compiled, empty, pack, unpack
from torchpet.kernels.shares_loops import BLOCKS, paint


class Shares:
    """``labels`` are 0, 1, 2, ..., on a whole multiple of the grid's ``shape``.

    ``reach`` is the largest shift along each axis that matters, in pixels. Pixels with no outline
    that near are never shifted. It saves memory if 0 is the commonest label.
    """

    def __init__(self, labels: np.ndarray, shape: tuple[int, ...], reach: Sequence[float]) -> None:
        from scipy import ndimage

        self.shape, self.count = shape, int(labels.max())
        volume = (1, *shape)[-3:]
        labels = labels.reshape((1, *labels.shape)[-3:])
        factors = [fine // n for fine, n in zip(labels.shape, volume, strict=True)]
        strides = [1] * 3 if any(reach) else factors
        table, nodes = _table(labels, factors, strides)
        blocks = labels.reshape([x for pair in zip(volume, factors, strict=True) for x in pair])
        window = [1 + 2 * math.ceil(r) for r in (0, *reach)[-3:]]
        low = ndimage.minimum_filter(blocks.min((1, 3, 5)), window)
        moving = low != ndimage.maximum_filter(blocks.max((1, 3, 5)), window)
        cells = _cells(labels, factors) if any(reach) else np.zeros(0, np.int16)
        sizes = np.array([volume, nodes, np.floor_divide(factors, strides)])
        self._table = (table.indptr, table.indices, table.data)
        self._layout = (moving.astype(np.int8).ravel(), cells.ravel(), sizes)
        self._last: list[tuple[Tensor, ...]] = []

    def paint(self, levels: Tensor, shift: Tensor | None = None) -> Tensor:
        """Σ share times level, for ``levels`` ``(chain, 1 + count)``.

        ``shift`` is ``(chain, axis, *shape)`` in pixels: a pixel takes the shares that lie that
        far from it.
        """
        if not compiled(levels.detach()):
            return self._twin(levels, shift)
        return _Paint.apply(levels, shift, self)

    def sums(self, image: Tensor, shift: Tensor | None = None) -> Tensor:
        """``(chain, 1 + count)``: a batch of images, summed under each label's shares."""
        levels = image.new_zeros(len(image), 1 + self.count)
        if compiled(image):
            return self.pulled_back(levels, shift, image)[0]
        with torch.enable_grad():
            return torch.autograd.grad(self._twin(levels.requires_grad_(), shift), levels, image)[0]

    def painted(self, levels: Tensor, shift: Tensor | None) -> Tensor:
        """By the kernel. A gradient is taken where an image was just made, so a few are kept."""
        given = (levels, levels if shift is None else shift)
        for *known, image in self._last:
            if all(map(torch.equal, given, known)):
                return image
        packed = empty((*self.shape, pack(levels).shape[-1]))
        self._run(False, levels, shift, packed)
        self._last = [*self._last[-2:], (levels.clone(), given[1], unpack(packed, len(levels)))]
        return self._last[-1][2]

    def pulled_back(self, levels: Tensor, shift: Any, pull: Tensor) -> tuple[Tensor, Any]:
        """By the kernel: the gradients with respect to the levels and the shift."""
        sums, slopes = self._run(True, levels, shift, pack(pull))
        return unpack(sums, len(levels)), None if shift is None else unpack(slopes, len(levels))

    def _run(self, backward: bool, levels: Tensor, shift: Any, image: np.ndarray) -> Any:
        packed = pack(levels)
        moves = np.zeros(0, np.float32) if shift is None else pack(shift)
        slopes = np.zeros(moves.shape if backward else 0, np.float32)
        sums = np.zeros((BLOCKS, packed.size), np.float32)
        arrays = (packed, moves.ravel(), image.ravel(), slopes.ravel())
        paint(backward, len(levels), arrays, sums, self._table, self._layout)
        with np.errstate(all="ignore"):  # a diverging chain overflows, and is rejected
            return sums.sum(0).reshape(packed.shape), slopes

    def _twin(self, levels: Tensor, shift: Tensor | None) -> Tensor:
        starts, labels, shares, moving, sizes = (
            torch.tensor(x, device=levels.device) for x in (*self._table, *self._layout[::2])
        )
        volume, nodes, factors = sizes.tolist()
        rows, shares = torch.repeat_interleave(starts.diff().long()), shares.to(levels)
        blank = levels.new_zeros(len(levels), math.prod(nodes))
        inside = blank.index_add(1, rows, shares * levels[:, labels.long()])
        outside = 1 - blank[0].index_add(0, rows, shares)
        values = inside + outside * levels[:, :1]
        pixels = torch.arange(math.prod(volume), device=levels.device)
        places = [
            (x * f).to(levels)
            for x, f in zip(torch.unravel_index(pixels, volume), factors, strict=True)
        ]
        if shift is not None:
            for axis, moves in enumerate(shift.flatten(2).unbind(1), start=3 - len(self.shape)):
                moved = places[axis] + moving * factors[axis] * moves
                places[axis] = moved.clamp(0, nodes[axis] - 1)
        total: Any = 0
        for corner in itertools.product((0, 1), repeat=3):
            index: Any = 0
            weight: Any = 1
            for place, up, size in zip(places, corner, nodes, strict=True):
                low = place.detach().nan_to_num(0).floor()
                index = index * size + (low.long() + up).clamp_max(size - 1)
                weight = weight * (place - low if up else 1 - (place - low))
            total = total + weight * values.gather(1, index.expand(len(levels), -1))
        return total.reshape(len(levels), *self.shape)


class _Paint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, levels: Tensor, shift: Any, shares: Shares) -> Tensor:
        ctx.shares, ctx.given = shares, (levels.detach(), None if shift is None else shift.detach())
        return shares.painted(*ctx.given).detach()

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Any, ...]:
        return *ctx.shares.pulled_back(*ctx.given, pull.detach()), None


def _cells(labels: np.ndarray, factors: list[int]) -> np.ndarray:
    """For each node: the one label that it and the next nodes see, or -1 if they see several."""
    low: Any = labels.astype(np.int16)
    high = low
    for axis, factor in enumerate(factors):
        size = labels.shape[axis]
        seen = [np.minimum(np.arange(size - factor + 1) + k, size - 1) for k in range(factor + 1)]
        low = functools.reduce(np.minimum, map(functools.partial(low.take, axis=axis), seen))
        high = functools.reduce(np.maximum, map(functools.partial(high.take, axis=axis), seen))
    return np.where(low == high, low, np.int16(-1))


def _table(labels: np.ndarray, factors: list[int], strides: list[int]) -> tuple[Any, list[int]]:
    """A CSR matrix of each node's shares of the labels but 0, and the shape of the nodes."""
    from scipy import ndimage, sparse

    nodes = [(n - f) // s + 1 for n, f, s in zip(labels.shape, factors, strides, strict=True)]
    rows, columns, values = [], [], []
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        if box is None:
            continue
        cells, places = (labels[box] == label).astype(np.uint8), []
        for axis, (factor, stride) in enumerate(zip(factors, strides, strict=True)):
            margins = [(factor - 1,) * 2 if a == axis else (0, 0) for a in range(3)]
            wide = np.moveaxis(np.pad(cells, margins), axis, 0)
            first = np.arange(box[axis].start - factor + 1, box[axis].stop)  # of each node's cells
            kept = (first >= 0) & (first % stride == 0) & (first // stride < nodes[axis])
            summed = sum((wide[k : k + len(first)] for k in range(1, factor)), wide[: len(first)])
            cells = np.moveaxis(summed[kept], 0, axis)
            places.append(first[kept] // stride)
        found = np.nonzero(cells)
        rows.append(np.ravel_multi_index([p[i] for p, i in zip(places, found, strict=True)], nodes))
        columns.append(np.full(len(rows[-1]), label, np.int32))
        values.append(cells[found] / np.float32(math.prod(factors)))
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_matrix(entries, (math.prod(nodes), label + 1), np.float32), nodes
