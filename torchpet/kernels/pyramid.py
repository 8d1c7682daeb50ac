"""Moving images between a grid and a tree of coarser ones, each of half its parent's resolution.

Refining interpolates linearly between cell centres, so that repeated refinement turns a coarse
pixel into a quadratic B-spline. Coarsening is its adjoint. One call of a kernel does all levels.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import inline, kernel
from torchpet.kernels.lanes import WIDTH, item, load, store
from torchpet.kernels.layout import compiled, empty, pack, unpack
from torchpet.kernels.separable import along_axes

Shape = tuple[int, ...]

_TAPS = 4  # weights in a row of one axis's matrix, at most
_SMALL = 40_000  # values of a level that is done before another thread would wake
# The columns of a level's row in the kernels' table. Its taps begin with those of its planes.
_PLANES, _ROWS, _COLUMNS, _START, _PARENT, _DOWN, _UP = range(7)


def halvings(shape: Shape, spacing: tuple[float, ...], kept: int | None = None) -> list[Shape]:
    """Ever coarser shapes, down to two pixels. Finer axes are halved first, and ``kept`` never."""
    shapes = []
    while free := [axis for axis, n in enumerate(shape) if n > 2 and axis != kept]:
        finest = min(spacing[axis] for axis in free)
        halve = [axis in free and h < 1.5 * finest for axis, h in enumerate(spacing)]
        shape = tuple((n + 1) // 2 if yes else n for n, yes in zip(shape, halve, strict=True))
        spacing = tuple(h * (1 + yes) for h, yes in zip(spacing, halve, strict=True))
        shapes.append(shape)
    return shapes


class _Level(NamedTuple):
    shape: Shape
    parent: int
    refining: list[Tensor]  # a matrix for each axis


class Pyramid:
    """Level 0 is the image, and each branch is a list of ``halvings`` of it.

    The other levels lie end to end in one flat batch, ``(chain, pixel)``, branch after branch.
    """

    def __init__(self, shape: Shape, branches: Sequence[Sequence[Shape]]) -> None:
        self._levels = [_Level(shape, -1, [])]
        for branch in branches:
            for depth, coarse in enumerate(branch):
                parent = len(self._levels) - 1 if depth else 0
                sizes = zip(self._levels[parent].shape, coarse, strict=True)
                self._levels.append(_Level(coarse, parent, [_interpolation(*n) for n in sizes]))
        self.sizes = [math.prod(level.shape) for level in self._levels]
        self._tables = _tables(self._levels)

    def split(self, image: Tensor, coarse: Tensor) -> list[Tensor]:
        """All levels, each as a batch of images."""
        parts = zip(coarse.split(self.sizes[1:], 1), self._levels[1:], strict=False)
        return [image, *(part.unflatten(1, level.shape) for part, level in parts)]

    def coarsened(self, image: Tensor) -> Tensor:
        """The levels after the first."""
        if not compiled(image):
            levels = [image]
            for _, parent, refining in self._levels[1:]:
                levels.append(along_axes(levels[parent], [m.T.to(image) for m in refining]))
            return torch.cat([level.flatten(1) for level in levels], 1)[:, self.sizes[0] :]
        packed = pack(image)
        coarse, lanes = empty((sum(self.sizes[1:]), packed.shape[-1])), packed.shape[-1]
        _coarsen(packed.ravel(), coarse.ravel(), lanes, numba.get_num_threads(), *self._tables)
        return unpack(coarse, len(image))

    def summed(self, scales: Tensor, image: Tensor, coarse: Tensor) -> Tensor:
        """Σ of each level, times its part of the flat ``scales``, refined. Uses ``coarse`` up."""
        if not compiled(image):
            parts = zip(scales.split(self.sizes), self.split(image, coarse), strict=True)
            sums = [scale.reshape(level.shape[1:]) * level for scale, level in parts]
            for _, parent, refining in reversed(self._levels[1:]):
                sums[parent] = sums[parent] + along_axes(
                    sums.pop(), [m.to(image) for m in refining]
                )
            return sums[0]
        packed = pack(image)
        out, threads = empty(packed.shape), numba.get_num_threads()
        arrays = (scales.numpy(), packed.ravel(), pack(coarse).ravel(), out.ravel())
        _refine(*arrays, packed.shape[-1], threads, *self._tables)
        return unpack(out, len(image))


def _interpolation(size: int, coarse: int) -> Tensor:
    if coarse == size:
        return torch.eye(size, dtype=torch.float64)
    matrix, fine = np.zeros((size, coarse)), np.arange(size)
    matrix[fine, fine // 2] += 0.75
    matrix[fine, (fine // 2 + 2 * (fine % 2) - 1).clip(0, coarse - 1)] += 0.25
    return torch.from_numpy(matrix)


def _tables(levels: list[_Level]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels' table, and the index and weight of each row's taps, the zeros last."""
    table, start = np.zeros((len(levels), _UP + 1), np.int64), 0
    indices, weights = [np.zeros((0, _TAPS), np.int64)], [np.zeros((0, _TAPS))]
    for row, (shape, parent, refining) in zip(table, levels, strict=True):
        row[:_DOWN] = (*(1, *shape)[-3:], start, parent)
        if parent < 0:
            continue
        start += math.prod(shape)
        up = [np.eye(1), *(matrix.numpy() for matrix in refining)][-3:]
        for column, matrices in ((_DOWN, [matrix.T for matrix in up]), (_UP, up)):
            row[column] = sum(map(len, indices))
            for matrix in matrices:
                taps, size = np.arange(_TAPS), matrix.shape[1]
                indices.append(np.argsort(matrix == 0, axis=1, kind="stable")[:, taps % size])
                weights.append(np.take_along_axis(matrix, indices[-1], axis=1) * (taps < size))
    index = np.ascontiguousarray(np.concatenate(indices))
    return table, index, np.ascontiguousarray(np.concatenate(weights), np.float32)


@kernel
def _coarsen(
    image: Any, coarse: Any, lanes: int, threads: int, levels: Any, index: Any, weight: Any
) -> None:
    for level in range(1, len(levels)):
        source = image if levels[level, _PARENT] == 0 else coarse
        tasks = _tasks(levels, level, lanes, threads)
        if tasks == 1:
            _coarsen_lines(source, coarse, lanes, level, 0, 1, levels, index, weight)
        else:
            for task in prange(tasks):
                _coarsen_lines(source, coarse, lanes, level, task, tasks, levels, index, weight)


@kernel
def _refine(
    scales: Any,
    image: Any,
    coarse: Any,
    out: Any,
    lanes: int,
    threads: int,
    levels: Any,
    index: Any,
    weight: Any,
) -> None:
    for level in range(len(levels) - 1, -1, -1):
        own, target = (image, out) if level == 0 else (coarse, coarse)
        tasks = _tasks(levels, level, lanes, threads)
        if tasks == 1:
            _refine_lines(scales, own, coarse, target, lanes, level, 0, 1, levels, index, weight)
        else:
            for task in prange(tasks):
                _refine_lines(
                    scales, own, coarse, target, lanes, level, task, tasks, levels, index, weight
                )


@inline
def _tasks(levels: Any, level: int, lanes: int, threads: int) -> int:
    size = levels[level, _PLANES] * levels[level, _ROWS] * levels[level, _COLUMNS]
    return threads if size * lanes > _SMALL else 1


@inline
def _scratch(levels: Any, lanes: int) -> Any:
    """A line that starts on a cache line, and room for the lines that are mixed into it."""
    room = np.empty(levels[0, _COLUMNS] * lanes + WIDTH, np.float32)
    line = room[(-np.int64(room.ctypes.data) & 63) // 4 :]
    return line, np.zeros(_TAPS**2, np.int64), np.zeros(_TAPS**2, np.float32)


@inline
def _mixed(
    x: Any, level: Any, lanes: int, plane: int, row: int, index: Any, weight: Any, scratch: Any
) -> None:
    """Fill the scratch line from the lines of a level of ``x``, by the taps at these two places."""
    line, starts, shares = scratch
    stride, count = level[_COLUMNS] * lanes, 0
    for i in range(_TAPS * plane, _TAPS * (plane + 1)):
        for j in range(_TAPS * row, _TAPS * (row + 1)):
            share = item(weight, i) * item(weight, j)
            if share != 0:
                source = item(index, i) * level[_ROWS] + item(index, j)
                starts[count], shares[count] = level[_START] * lanes + source * stride, share
                count += 1
    for spare in range(count, (count + 3) & -4):
        starts[spare], shares[spare] = starts[0], 0
    for k in range(0, count, 4):
        a, b, c, d = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
        wa, wb, wc, wd = shares[k], shares[k + 1], shares[k + 2], shares[k + 3]
        for i in range(0, stride, WIDTH):
            value = load(x, a + i) * wa + load(x, b + i) * wb
            if count > 2:
                value += load(x, c + i) * wc + load(x, d + i) * wd
            store(line, i, value + load(line, i) if k else value)


@inline
def _tap(line: Any, lanes: int, lane: int, tap: int, index: Any, weight: Any) -> Any:
    return load(line, item(index, tap) * lanes + lane) * item(weight, tap)


@inline
def _coarsen_lines(
    x: Any, out: Any, lanes: int, level: int, task: Any, tasks: int, levels: Any, ix: Any, w: Any
) -> None:
    planes, rows, columns, start, parent, taps, _ = levels[level]
    scratch, source = _scratch(levels, lanes), levels[parent]
    line, lines, halved = scratch[0], planes * rows, columns < source[_COLUMNS]
    for k in range(np.int64(task) * lines // tasks, (np.int64(task) + 1) * lines // tasks):
        _mixed(x, source, lanes, taps + k // rows, taps + planes + k % rows, ix, w, scratch)
        for lane in range(0, lanes, WIDTH):
            for column in range(columns):
                tap = _TAPS * (taps + planes + rows + column)
                total = _tap(line, lanes, lane, tap, ix, w)
                if halved:
                    for later in range(1, _TAPS):
                        total += _tap(line, lanes, lane, tap + later, ix, w)
                store(out, (start + k * columns + column) * lanes + lane, total)


@inline
def _refine_lines(
    scales: Any,
    own: Any,
    coarse: Any,
    out: Any,
    lanes: int,
    level: int,
    task: Any,
    tasks: int,
    levels: Any,
    ix: Any,
    w: Any,
) -> None:
    planes, rows, columns, start = levels[level, :_PARENT]
    scratch, lines = _scratch(levels, lanes), planes * rows
    line = scratch[0]
    before = levels[0, _PLANES] * levels[0, _ROWS] * levels[0, _COLUMNS] if level else 0
    for k in range(np.int64(task) * lines // tasks, (np.int64(task) + 1) * lines // tasks):
        first = start + k * columns
        for pixel in range(first, first + columns):
            for i in range(pixel * lanes, (pixel + 1) * lanes, WIDTH):
                store(out, i, load(own, i) * item(scales, before + pixel))
        for child in range(level + 1, len(levels)):
            if levels[child, _PARENT] != level:
                continue
            taps, source = levels[child, _UP], levels[child]
            halved = source[_COLUMNS] < columns
            _mixed(
                coarse, source, lanes, taps + k // rows, taps + planes + k % rows, ix, w, scratch
            )
            for lane in range(0, lanes, WIDTH):
                for column in range(columns):
                    tap, i = (
                        _TAPS * (taps + planes + rows + column),
                        (first + column) * lanes + lane,
                    )
                    total = load(out, i) + _tap(line, lanes, lane, tap, ix, w)
                    if halved:
                        total += _tap(line, lanes, lane, tap + 1, ix, w)
                    store(out, i, total)
