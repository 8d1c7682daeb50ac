"""Joseph's parallel-beam projector and its exact adjoint, with weights computed as they are used.

A steep line is sampled once in every row, a shallow one once in every column, by linear
interpolation. The kernels copy a strip of a few rows (or columns) to a scratch buffer, and take
every view through one tile of it at a time, which stays in the nearest cache. No matrix is
stored, and the result does not depend on the number of threads.
"""

import copy
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import prange
from torch import Tensor

from torchpet.kernels.jit import inline, kernel
from torchpet.kernels.lanes import WIDTH, floor, item, load, spread, store
from torchpet.kernels.layout import as_volume, empty, pack, unpack

_ROWS = 8  # in a strip
_TILE = 44  # columns, at most
_MARGIN = _ROWS + 2  # zeros at either end of each, so that no index needs a test


class Crossings(NamedTuple):
    """A line crosses row (or column) r at ``scale * s + offset + slope * r``, for each view."""

    steep: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    slope: np.ndarray
    length: np.ndarray  # of the line, from one row to the next


def crossings(shape: tuple[int, ...], pixel_size: float, angles: np.ndarray) -> Crossings:
    cos, sin = np.cos(angles), np.sin(angles)
    steep = np.abs(cos) >= np.abs(sin)
    row, column = (shape[-2] - 1) / 2, (shape[-1] - 1) / 2
    major = np.where(steep, cos, -sin)
    slope = np.where(steep, sin, -cos) / major
    offset = np.where(steep, column - row * slope, row - column * slope)
    return Crossings(steep, 1 / (major * pixel_size), offset, slope, pixel_size / np.abs(major))


class _Lines(NamedTuple):
    """Some lines, view after view, and in a view by their position: of one plane, or of each."""

    runs: np.ndarray  # (plane, view, strip, tile, 2): the first line in a tile, and the end
    starts: np.ndarray  # each view's first line, plane after plane, and the end
    positions: np.ndarray
    slots: np.ndarray  # where each line's value lies in the sinogram


class Joseph:
    """The kernels' tables for one geometry."""

    def __init__(
        self, shape: tuple[int, ...], pixel_size: float, angles: np.ndarray, positions: np.ndarray
    ) -> None:
        lines = crossings(shape, pixel_size, angles)
        self._image, views, size = shape[-2:], len(angles), len(positions)
        self._sinogram: tuple[int, ...] = (views, size)
        self._planes: tuple[int, ...] | None = None  # if each has lines of its own
        bins = np.argsort(positions)
        ordered = positions[bins]
        # The bins whose lines can touch a strip, cut into one run for each tile.
        middle = _ROWS * np.arange(-(-max(self._image) // _ROWS)) + (_ROWS - 1) / 2
        across = np.where(lines.steep, shape[-1], shape[-2])[:, None]
        reach = np.abs(lines.slope)[:, None] * _ROWS / 2
        at = lines.offset[:, None] + lines.slope[:, None] * middle
        tiles = np.linspace(0, 1, -(-max(self._image) // _TILE) + 1)
        edges = (-1 - reach - at)[..., None] + (across + 1 + 2 * reach)[..., None] * tiles
        cuts = np.searchsorted(ordered, edges / lines.scale[:, None, None])
        runs = np.sort(np.stack([cuts[..., :-1], cuts[..., 1:]], axis=-1), axis=-1)
        starts = size * np.arange(views + 1)
        self._views = (
            np.argsort(~lines.steep, kind="stable"),
            int(lines.steep.sum()),
            np.stack(lines[1:], axis=1),
        )
        self._lines = _table(
            runs[None] + starts[:-1, None, None, None],
            starts,
            np.tile(ordered, views),
            (starts[:-1, None] + bins).ravel(),
        )

    def only(self, wanted: np.ndarray) -> tuple["Joseph", np.ndarray]:
        """The projector to the ``wanted`` bins in a flat list, and their places in the sinogram."""
        runs, starts, positions, slots = self._lines
        firsts = len(slots) * np.arange(wanted.size // len(slots))
        places = (firsts[:, None] + slots).ravel()
        kept = wanted.ravel()[places]
        before, chosen = np.concatenate([[0], kept.cumsum()]), np.flatnonzero(kept)
        part = copy.copy(self)
        part._sinogram, part._planes = chosen.shape, wanted.shape[:-2]
        part._lines = _table(
            np.stack([before[first + runs[0]] for first in firsts]),
            before[np.append((firsts[:, None] + starts[:-1]).ravel(), wanted.size)],
            positions[chosen % len(slots)],
            np.arange(len(chosen)),
        )
        return part, places[chosen]

    def project(self, image: Tensor) -> Tensor:
        packed = _packed(image, (*(self._planes or ()), *self._image))
        planes = packed.shape[:-3] if self._planes is None else ()
        out = empty((*planes, *self._sinogram, packed.shape[-1]))
        threads = numba.get_num_threads()
        _project(as_volume(packed), out.ravel(), threads, *self._views, *self._lines)
        return unpack(out, len(image))

    def back_project(self, sinogram: Tensor, plus: Tensor | None = None) -> Tensor:
        """``plus`` is an image that is added to every chain's."""
        packed = _packed(sinogram, self._sinogram)
        planes = packed.shape[:-3] if self._planes is None else self._planes
        out = empty((*planes, *self._image, packed.shape[-1]))
        extra = np.empty(0, np.float32) if plus is None else plus.numpy().ravel()
        threads = numba.get_num_threads()
        _back_project(packed.ravel(), as_volume(out), extra, threads, *self._views, *self._lines)
        return unpack(out, len(sinogram))


def _table(runs: Any, starts: Any, positions: Any, slots: Any) -> _Lines:
    padded = np.concatenate([positions, np.zeros(WIDTH)]).astype(np.float32)
    return _Lines(np.ascontiguousarray(runs, np.int32), starts, padded, slots.astype(np.int32))


def _packed(batch: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    if batch.ndim <= len(shape) or tuple(batch.shape[-len(shape) :]) != shape:
        raise ValueError(f"expected the shape (chain, ..., *{shape}), got {batch.shape}")
    return pack(batch)


@inline
def _scratch(size: int, starts: Any) -> Any:
    """A strip that starts on a cache line, and room for one view's crossings of it."""
    strip = np.zeros((_ROWS * (size + 2 * _MARGIN + 1) + 1) * WIDTH, np.float32)
    skip = (-np.int64(strip.ctypes.data) & 63) // 4
    room = _ROWS * (np.diff(starts).max() + WIDTH)
    return strip[skip:], np.empty(room, np.int32), np.empty(room, np.float32)


@inline
def _orient(image: Any, steep: bool) -> Any:
    """The number of rows and their length, the strides of both, and a strip's row stride."""
    _, rows, columns, lanes = image.shape
    if steep:
        return rows, columns, columns * lanes, lanes, (columns + 2 * _MARGIN) | 1
    return columns, rows, lanes, columns * lanes, (rows + 2 * _MARGIN) | 1


@inline
def _cross(
    lines: Any, view: int, row: int, pitch: int, s: Any, low: int, high: int, left: Any, share: Any
) -> None:
    """For each line and row, the strip offset of the left pixel and the right pixel's share."""
    scale = np.float32(lines[view, 0])
    for r in range(_ROWS):
        offset = np.float32(lines[view, 1] + lines[view, 2] * (row + r))
        for b in range(0, high - low, WIDTH):
            position = load(s, low + b) * scale + offset
            pixel = floor(position)
            at = b * _ROWS + r * WIDTH
            store(share, at, position - pixel)
            store(left, at, (pixel + (_MARGIN + r * pitch)) * WIDTH)


@inline
def _gather(strip: Any, left: Any, share: Any, b: int) -> Any:
    at, total = (b & -WIDTH) * _ROWS + (b & (WIDTH - 1)), spread(0.0)
    for r in range(_ROWS):
        i = item(left, at + r * WIDTH)
        value = load(strip, i)
        total += value + (load(strip, i + WIDTH) - value) * item(share, at + r * WIDTH)
    return total


@inline
def _scatter(strip: Any, left: Any, share: Any, b: int, value: Any) -> None:
    at = (b & -WIDTH) * _ROWS + (b & (WIDTH - 1))
    for r in range(_ROWS):
        i = item(left, at + r * WIDTH)
        right = value * item(share, at + r * WIDTH)
        store(strip, i, load(strip, i) + (value - right))
        store(strip, i + WIDTH, load(strip, i + WIDTH) + right)


@kernel
def _project(
    image: Any,
    out: Any,
    threads: int,
    views: Any,
    steep: int,
    lines: Any,
    runs: Any,
    starts: Any,
    s: Any,
    slots: Any,
) -> None:
    planes, height, width, lanes = image.shape
    # A thread's share is whole planes, or else some of a plane's views.
    count, work = len(views), planes * (lanes // WIDTH) * len(views)
    for task in prange(threads):
        strip, left, share = _scratch(max(height, width), starts)
        first, last = np.int64(task) * work // threads, (np.int64(task) + 1) * work // threads
        for job in range(first // count * 2, -(-last // count) * 2):
            plane, lane, done = job // 2 % planes, job // 2 // planes * WIDTH, job // 2 * count
            start, stop = (0, steep) if job % 2 else (steep, count)
            start, stop = max(start, first - done), min(stop, last - done)
            if start >= stop:
                continue
            rows, length, down, along, pitch = _orient(image, job % 2 == 1)
            origin, table = plane * height * width * lanes + lane, plane % len(runs)
            base = (plane - table) * len(slots) * lanes + lane
            strip[:] = 0
            for v in range(start, stop):
                view = table * count + views[v]
                for b in range(starts[view], starts[view + 1]):
                    store(out, base + item(slots, b) * lanes, spread(0.0))
            for row in range(0, rows, _ROWS):
                for c in range(length):
                    for r in range(_ROWS):
                        value = spread(0.0)
                        if row + r < rows:
                            value = load(image, origin + (row + r) * down + c * along)
                        store(strip, (r * pitch + _MARGIN + c) * WIDTH, value)
                for tile in range(runs.shape[3]):
                    for v in range(start, stop):
                        view = views[v]
                        low = runs[table, view, row // _ROWS, tile, 0]
                        high = runs[table, view, row // _ROWS, tile, 1]
                        _cross(lines, view, row, pitch, s, low, high, left, share)
                        step = spread(lines[view, 3])
                        for b in range(high - low):
                            j = base + item(slots, low + b) * lanes
                            store(out, j, load(out, j) + _gather(strip, left, share, b) * step)


@kernel
def _back_project(
    sinogram: Any,
    out: Any,
    plus: Any,
    threads: int,
    views: Any,
    steep: int,
    lines: Any,
    runs: Any,
    starts: Any,
    s: Any,
    slots: Any,
) -> None:
    planes, height, width, lanes = out.shape
    for turn in range(2):  # the shallow views write, and the steep ones add
        start, stop = (0, steep) if turn else (steep, len(views))
        rows, length, down, along, pitch = _orient(out, turn == 1)
        strips = -(-rows // _ROWS)
        work = planes * (lanes // WIDTH) * strips
        for task in prange(threads):
            strip, left, share = _scratch(length, starts)
            for job in range(
                np.int64(task) * work // threads, (np.int64(task) + 1) * work // threads
            ):
                k, plane, lane = (
                    job % strips,
                    job // strips % planes,
                    job // strips // planes * WIDTH,
                )
                origin, table = plane * height * width * lanes + lane, plane % len(runs)
                base = (plane - table) * len(slots) * lanes + lane
                for tile in range(runs.shape[3]):
                    for v in range(start, stop):
                        view = views[v]
                        low, high = runs[table, view, k, tile, 0], runs[table, view, k, tile, 1]
                        _cross(lines, view, k * _ROWS, pitch, s, low, high, left, share)
                        step = spread(lines[view, 3])
                        # Even bins, then odd: neighbours share pixels, and would wait for them.
                        for parity in range(2):
                            for b in range(parity, high - low, 2):
                                value = load(sinogram, base + item(slots, low + b) * lanes)
                                _scatter(strip, left, share, b, value * step)
                for c in range(length):
                    for r in range(_ROWS):
                        i, row = (r * pitch + _MARGIN + c) * WIDTH, k * _ROWS + r
                        if row < rows:
                            j, value = origin + row * down + c * along, load(strip, i)
                            if turn:
                                value += load(out, j)
                                if len(plus):
                                    value += item(plus, (plane * height + row) * width + c)
                            store(out, j, value)
                        store(strip, i, spread(0.0))
