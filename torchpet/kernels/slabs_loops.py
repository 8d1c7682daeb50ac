"""The loops between an image of 16 chains and the cells of ``slabs``.

A matrix is CSR's three arrays. A column of planes has room for one run beyond its end.
"""

from typing import Any

from numba import prange

from torchpet.kernels.jit import kernel, uncounted
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.runs import LENGTH, add_scaled, load_run, store_run, zero_run

#: The side of a square of pixels, which have most of their cells in common.
TILE = 8


@uncounted
def clear(array: Any, at: int, start: int, stop: int) -> None:
    """Set a span of the column that begins ``at`` to zero."""
    for i in range(start, stop):
        store(array, at + i * WIDTH, spread(0.0))


@uncounted
def sum_columns(
    out: Any, to: int, columns: Any, matrix: Any, row: int, start: int, stop: int
) -> None:
    """One row of a matrix times the columns, over at least a span of planes."""
    starts, indices, weights = matrix
    length = columns.shape[1]
    for plane in range(start, stop, LENGTH):
        total = zero_run()
        for tap in range(item(starts, row), item(starts, row + 1)):
            run = load_run(columns, item(indices, tap) * length + plane * WIDTH)
            total = add_scaled(total, item(weights, tap), run)
        store_run(out, to + plane * WIDTH, total)


@uncounted
def resample(
    out: Any, to: int, source: Any, at: int, matrix: Any, first_row: int, start: int, stop: int
) -> None:
    """A span of a matrix's rows, counted from ``first_row``, times one column."""
    starts, indices, weights = matrix.starts, matrix.indices, matrix.weights
    for row in range(start, stop):
        total = spread(0.0)
        for tap in range(item(starts, first_row + row), item(starts, first_row + row + 1)):
            total += load(source, at + item(indices, tap) * WIDTH) * item(weights, tap)
        store(out, to + row * WIDTH, total)


@kernel
def to_columns(image: Any, lane: int, spans: Any, columns: Any) -> None:
    """The columns of the pixels that have a span, with zeros outside it."""
    _, rows, width, lanes = image.shape
    pixels, length = columns.shape
    for part in prange(-(-pixels // TILE)):
        for plane in range(length // WIDTH):
            for pixel in range(part * TILE, min((part + 1) * TILE, pixels)):
                start, stop = item(spans, 2 * pixel), item(spans, 2 * pixel + 1)
                if start < stop:
                    value = spread(0.0)
                    if start <= plane < stop:
                        value = load(image, (plane * rows * width + pixel) * lanes + lane)
                    store(columns, pixel * length + plane * WIDTH, value)


@kernel
def to_image(columns: Any, across: Any, spans: Any, scratch: Any, lane: int, image: Any) -> None:
    """``scratch`` has a row for each band of ``TILE`` rows, with room for ``TILE`` columns."""
    planes, rows, width, lanes = image.shape
    length = columns.shape[1]
    for band in prange(len(scratch)):
        summed = scratch[band]
        for left in range(0, width, TILE):
            for row in range(band * TILE, min((band + 1) * TILE, rows)):
                first, count = row * width + left, min(TILE, width - left)
                for i in range(count):
                    start, stop = item(spans, 2 * (first + i)), item(spans, 2 * (first + i) + 1)
                    sum_columns(summed, i * length, columns, across, first + i, start, stop)
                    clear(summed, i * length, 0, min(start, planes))
                    clear(summed, i * length, max(stop, 0), planes)
                for plane in range(planes):
                    for i in range(count):
                        value = load(summed, i * length + plane * WIDTH)
                        store(image, (plane * rows * width + first + i) * lanes + lane, value)
