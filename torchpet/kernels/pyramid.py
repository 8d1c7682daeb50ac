"""Moving images between a grid and one of half the resolution.

Refining interpolates linearly between cell centres, so that repeated refinement turns a coarse
pixel into a quadratic B-spline. Coarsening is its adjoint.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import inline, kernel
from torchpet.kernels.lanes import WIDTH, item, load, store
from torchpet.kernels.layout import as_volume, compiled, empty, pack, unpack
from torchpet.kernels.separable import along_axes


def _interpolation(size: int, coarse: int) -> np.ndarray:
    if coarse == size:
        return np.eye(size)
    matrix, fine = np.zeros((size, coarse)), np.arange(size)
    matrix[fine, fine // 2] += 0.75
    matrix[fine, (fine // 2 + 2 * (fine % 2) - 1).clip(0, coarse - 1)] += 0.25
    return matrix


def _taps(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.argsort(matrix == 0, axis=1, kind="stable")[:, np.arange(count) % matrix.shape[1]]
    weight = np.take_along_axis(matrix, index, axis=1) * (np.arange(count) < matrix.shape[1])
    return np.ascontiguousarray(index), np.ascontiguousarray(weight, np.float32)


class Resampling:
    """A separable map with at most four weights in each row of each axis's matrix."""

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        self.shape = tuple(len(matrix) for matrix in matrices)
        self._matrices = [torch.tensor(matrix) for matrix in matrices]
        planes, rows, columns = [np.eye(1), *matrices][-3:]
        across = int(np.count_nonzero(columns, axis=1).max())
        self._taps = (*_taps(planes, 4), *_taps(rows, 4), *_taps(columns, across))

    def __call__(self, x: Tensor, scale: Tensor | None = None, y: Tensor | None = None) -> Tensor:
        """The resampled ``x``, plus a batch ``y`` times an image ``scale`` if they are given."""
        if not compiled(x):
            out = along_axes(x, [matrix.to(x) for matrix in self._matrices])
            return out if y is None else out + y if scale is None else out.addcmul(scale, y)
        packed = pack(x)
        out_packed = empty((*self.shape, packed.shape[-1]))
        extra = (np.empty(0, np.float32),) * 2
        if y is not None:
            extra = (extra[0] if scale is None else scale.numpy().ravel(), pack(y).ravel())
        threads = numba.get_num_threads() if packed.size + out_packed.size > 50_000 else 1
        _resample(as_volume(packed), as_volume(out_packed), threads, extra, self._taps)
        return unpack(out_packed, len(x))


def pyramid(
    shape: tuple[int, ...], spacing: tuple[float, ...], kept: int | None = None
) -> list[tuple[Resampling, Resampling]]:
    """A pair (coarsen, refine) for each step down to two pixels. Finer axes are halved first.

    The axis ``kept`` is never halved.
    """
    steps = []
    while free := [axis for axis, n in enumerate(shape) if n > 2 and axis != kept]:
        finest = min(spacing[axis] for axis in free)
        halve = [axis in free and h < 1.5 * finest for axis, h in enumerate(spacing)]
        coarse = tuple((n + 1) // 2 if yes else n for n, yes in zip(shape, halve, strict=True))
        matrices = [_interpolation(*sizes) for sizes in zip(shape, coarse, strict=True)]
        steps.append((Resampling([matrix.T for matrix in matrices]), Resampling(matrices)))
        shape, spacing = coarse, tuple(h * (1 + yes) for h, yes in zip(spacing, halve, strict=True))
    return steps


@kernel
def _resample(x: Any, out: Any, threads: int, extra: Any, taps: Any) -> None:
    lines = out.shape[0] * out.shape[1]
    scale, y = extra
    a, b, c, d, e, f = taps
    if threads == 1:  # a small image is done before another thread would wake
        _resample_lines(x, out, 0, lines, scale, y, (a, b, c, d, e, f))
    else:
        for task in prange(threads):
            first, last = task * lines // threads, (task + 1) * lines // threads
            _resample_lines(x, out, first, last, scale, y, (a, b, c, d, e, f))


@inline
def _resample_lines(x: Any, out: Any, first: int, last: int, scale: Any, y: Any, taps: Any) -> None:
    plane_index, plane_weight, row_index, row_weight, column_index, column_weight = taps
    _, rows, columns, lanes = out.shape
    stride, across = x.shape[2] * lanes, column_index.shape[1]
    room = np.empty(stride + WIDTH, np.float32)
    line = room[(-np.int64(room.ctypes.data) & 63) // 4 :]
    for k in range(first, last):
        p, r = k // rows, k % rows
        for tap in range(4):
            weight = plane_weight[p, tap]
            if weight == 0:
                break
            base = plane_index[p, tap] * x.shape[1]
            a, wa = (base + row_index[r, 0]) * stride, weight * row_weight[r, 0]
            b, wb = (base + row_index[r, 1]) * stride, weight * row_weight[r, 1]
            c, wc = (base + row_index[r, 2]) * stride, weight * row_weight[r, 2]
            d, wd = (base + row_index[r, 3]) * stride, weight * row_weight[r, 3]
            for i in range(0, stride, WIDTH):
                value = load(x, a + i) * wa
                if wb != 0:
                    value += load(x, b + i) * wb
                if wc != 0:
                    value += load(x, c + i) * wc + load(x, d + i) * wd
                store(line, i, value + load(line, i) if tap else value)
        for lane in range(0, lanes, WIDTH):
            for column in range(columns):
                pixel, tap = k * columns + column, across * column
                total = load(line, item(column_index, tap) * lanes + lane)
                total = total * item(column_weight, tap)
                if across > 1:
                    source = item(column_index, tap + 1) * lanes + lane
                    total += load(line, source) * item(column_weight, tap + 1)
                for later in range(tap + 2, tap + across):
                    source = item(column_index, later) * lanes + lane
                    total += load(line, source) * item(column_weight, later)
                if len(scale):
                    total += load(y, pixel * lanes + lane) * item(scale, pixel)
                elif len(y):
                    total += load(y, pixel * lanes + lane)
                store(out, pixel * lanes + lane, total)
