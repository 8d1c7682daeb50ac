"""The kernel of ``Shares``. Each chain has its own shift, so the chains go one at a time."""

from typing import Any

import numpy as np
from numba import prange

from torchpet.kernels.jit import inline, kernel
from torchpet.kernels.lanes import WIDTH, item, load, spread, store

BLOCKS = 16  # sums are split in a fixed way, so that they don't depend on the threads
_ZERO, _ONE = np.float32(0), np.float32(1)


@inline
def _between(pixel: int, factor: int, move: Any, nodes: int, stride: int) -> Any:
    """The lower node's offset, the step to the upper one, its weight, and that weight's slope."""
    place = (np.float32(pixel) + move) * np.float32(factor)
    inside = 0 <= place < nodes - 1
    low = np.int64(place) if inside else (nodes - 1) * (place > 0)
    weight = place - np.float32(low) if inside else _ZERO
    return low * stride, stride * inside, weight, np.float32(factor * inside)


@inline
def _node(node: int, lane: int, push: Any, levels: Any, sums: Any, table: Any) -> Any:
    """One chain's level at a node. ``push`` times each share is added to that label's sum."""
    starts, labels, shares = table
    lanes, value, left = levels.shape[1], _ZERO, _ONE
    for k in range(item(starts, node), item(starts, node + 1)):
        at, share = item(labels, k) * lanes + lane, item(shares, k)
        value, left = value + share * item(levels, at), left - share
        if push != 0:
            sums[np.uint64(at)] += push * share
    if push != 0:
        sums[np.uint64(lane)] += push * left
    return value + max(left, _ZERO) * item(levels, lane)


@inline
def _square(node: int, rows: Any, columns: Any, lane: int, push: Any, given: Any) -> Any:
    """Between four nodes of a plane: the level, and its slopes down and across."""
    levels, sums, table = given
    (_, down, wr, sr), (_, right, wc, sc) = rows, columns
    upper, lower = push * (_ONE - wr), push * wr
    a = _node(node, lane, upper * (_ONE - wc), levels, sums, table)
    b = _node(node + right, lane, upper * wc, levels, sums, table)
    c = _node(node + down, lane, lower * (_ONE - wc), levels, sums, table)
    d = _node(node + down + right, lane, lower * wc, levels, sums, table)
    top, bottom = a + (b - a) * wc, c + (d - c) * wc
    return top + (bottom - top) * wr, (bottom - top) * sr, (b - a + (d - c - b + a) * wr) * sc


@inline
def _unshifted(backward: bool, at: int, node: int, image: Any, given: Any) -> None:
    """All chains of a pixel at once."""
    levels, sums, (starts, labels, shares) = given
    lanes = levels.shape[1]
    for lane in range(0, lanes, WIDTH):
        total, left = spread(0.0), _ONE
        for k in range(item(starts, node), item(starts, node + 1) + 1):
            is_rest = k == item(starts, node + 1)
            i = lane if is_rest else item(labels, k) * lanes + lane
            share = max(left, _ZERO) if is_rest else item(shares, k)
            left -= share
            if backward:
                store(sums, i, load(sums, i) + load(image, at + lane) * share)
            else:
                total += load(levels, i) * share
        if not backward:
            store(image, at + lane, total)


@inline
def _block(block: int, backward: bool, chains: int, arrays: Any, given: Any, layout: Any) -> None:
    (moves, image, slopes), (levels, own, _), (moving, cells, sizes) = arrays, given, layout
    planes, rows, columns, lanes = sizes[0, 0], sizes[0, 1], sizes[0, 2], levels.shape[1]
    deep, high, wide = sizes[1, 0], sizes[1, 1], sizes[1, 2]
    fp, fr, fc = sizes[2, 0], sizes[2, 1], sizes[2, 2]
    size = planes * rows * columns * lanes
    axes = len(moves) // size
    for line in range(block, planes * rows, BLOCKS):
        plane, row = line // rows, line % rows
        for column in range(columns):
            i = line * columns + column
            shifted = axes > 0 and item(moving, i) != 0
            if not (shifted and backward):  # forward, this also fills the spare lanes
                centre = (plane * fp * high + row * fr) * wide + column * fc
                _unshifted(backward, i * lanes, centre, image, given)
            for lane in range(chains if shifted else 0):
                at = i * lanes + lane
                last = (axes - 1) * size + at
                move = item(moves, at) if axes == 3 else _ZERO
                p, up, wp, sp = _between(plane, fp, move, deep, high * wide)
                r = _between(row, fr, item(moves, last - size), high, wide)
                c = _between(column, fc, item(moves, last), wide, 1)
                node = p + r[0] + c[0]
                push = item(image, at) if backward else _ZERO
                only = item(cells, node)
                if only >= 0:
                    if backward:
                        own[np.uint64(only * lanes + lane)] += push
                    else:
                        image[np.uint64(at)] = item(levels, only * lanes + lane)
                    continue
                value, down, across = _square(node, r, c, lane, push * (_ONE - wp), given)
                if up:
                    above = _square(node + up, r, c, lane, push * wp, given)
                    if backward:
                        slopes[np.uint64(at)] = push * (above[0] - value) * sp
                    value += (above[0] - value) * wp
                    down, across = (
                        down + (above[1] - down) * wp,
                        across + (above[2] - across) * wp,
                    )
                if backward:
                    slopes[np.uint64(last - size)] = push * down
                    slopes[np.uint64(last)] = push * across
                else:
                    image[np.uint64(at)] = value


@kernel
def paint(backward: bool, chains: int, arrays: Any, sums: Any, table: Any, layout: Any) -> None:
    """Writes the image; or ``backward``, reads it and writes the sums and the slopes."""
    levels, moves, image, slopes = arrays
    starts, labels, shares = table
    moving, cells, sizes = layout
    for task in prange(BLOCKS):
        given = (levels, sums[task], (starts, labels, shares))
        _block(
            np.int64(task), backward, chains, (moves, image, slopes), given, (moving, cells, sizes)
        )
