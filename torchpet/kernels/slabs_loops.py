"""The loops between an image of 16 chains and the cells of ``slabs``.

A matrix is CSR's three arrays. A column of planes is padded to whole runs.
"""

from typing import Any

from numba import prange

from torchpet.kernels.jit import kernel, uncounted
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.runs import SIZE, add_scaled, load_run, store_run, zero_run


@uncounted
def _sum_columns(out: Any, columns: Any, length: int, matrix: Any, row: int) -> None:
    starts, indices, weights = matrix
    for at in range(0, length, SIZE):
        total = zero_run()
        for tap in range(item(starts, row), item(starts, row + 1)):
            run = load_run(columns, item(indices, tap) * length + at)
            total = add_scaled(total, item(weights, tap), run)
        store_run(out, at, total)


@uncounted
def _resample(out: Any, column: Any, matrix: Any, first_row: int, rows: int) -> None:
    starts, indices, weights = matrix
    for row in range(rows):
        total = spread(0.0)
        for tap in range(item(starts, first_row + row), item(starts, first_row + row + 1)):
            total += load(column, item(indices, tap) * WIDTH) * item(weights, tap)
        store(out, row * WIDTH, total)


@kernel
def to_columns(image: Any, lane: int, columns: Any) -> None:
    planes, rows, width, lanes = image.shape
    length = columns.shape[1]
    for row in prange(rows):
        for plane in range(length // WIDTH):
            for pixel in range(row * width, (row + 1) * width):
                value = spread(0.0)
                if plane < planes:
                    value = load(image, (plane * rows * width + pixel) * lanes + lane)
                store(columns, pixel * length + plane * WIDTH, value)


@kernel
def to_cells(columns: Any, across: Any, axial: Any, slabs: Any, scratch: Any, cells: Any) -> None:
    parts, length = scratch.shape
    count, samples = len(cells), cells.shape[1] // WIDTH
    for part in prange(parts):
        summed = scratch[part]
        for cell in range(part * count // parts, (part + 1) * count // parts):
            _sum_columns(summed, columns, length, across, cell)
            _resample(cells[cell], summed, axial, slabs[cell] * samples, samples)


@kernel
def to_planes(cells: Any, axial: Any, slabs: Any, columns: Any) -> None:
    planes = columns.shape[1] // WIDTH
    for cell in prange(len(cells)):
        _resample(columns[cell], cells[cell], axial, slabs[cell] * planes, planes)


@kernel
def to_image(columns: Any, across: Any, scratch: Any, lane: int, image: Any) -> None:
    planes, rows, width, lanes = image.shape
    parts, length = scratch.shape
    pixels = rows * width
    for part in prange(parts):
        summed = scratch[part]
        for pixel in range(part * pixels // parts, (part + 1) * pixels // parts):
            _sum_columns(summed, columns, length, across, pixel)
            for plane in range(planes):
                store(image, (plane * pixels + pixel) * lanes + lane, load(summed, plane * WIDTH))
