"""The pass over the oblique bins: from the cells to the line integrals, and back at once.

A *task* is a run of axial bins of one segment, with all their times of flight. Each base direction
has cells of its own, so threads share nothing and no sum depends on their number.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from torchpet.kernels import special
from torchpet.kernels.jit import kernel, uncounted
from torchpet.kernels.lanes import WIDTH, accumulate, if_less, item, load, spread, store
from torchpet.kernels.runs import (
    LENGTH,
    SIZE,
    add_scaled,
    advanced,
    delayed,
    last,
    load_run,
    store_run,
    zero_run,
)

#: What is done at a bin with its line integral p. ``WRITE`` stores it in the data, and ``READ``
#: takes the data in its place. ``WEIGH`` multiplies by the data. ``POISSON`` gives Φ's gradient and
#: ``RATIO`` factors · y / θ, for data that stack counts, factors and background.
WRITE, READ, WEIGH, POISSON, RATIO = range(5)


class Job(NamedTuple):
    mode: int
    data: np.ndarray
    #: ``(task, 2)``: the first axial bin, and the segment.
    tasks: np.ndarray
    #: Whether each flat ``(view, radial)`` has any bin to do.
    wanted: np.ndarray
    value: bool
    backward: bool


class Sizes(NamedTuple):
    axials: int
    phases: int
    samples: int
    #: The first of the 16 lanes at work, among those of ``WRITE``'s and ``READ``'s data.
    lane: int
    lanes: int


def scratch_size(slabs: int, tofs: int, sizes: Sizes) -> int:
    """A line's padded columns, there and back, and a run for each slab and time of flight."""
    return 2 * slabs * sizes.phases * (sizes.samples * WIDTH + 2 * SIZE) + (slabs + tofs) * SIZE


@uncounted
def _at_bins(job: Any, sizes: Any, first: int, count: int, runs: Any, at: int, sums: Any) -> None:
    """Replace the line integrals of a run by the values that go back."""
    mode, data, size = job.mode, job.data, job.data.size // 3
    if mode == WRITE:
        for i in range(count):
            store(data, (first + i) * sizes.lanes + sizes.lane, load(runs, at + i * WIDTH))
    elif mode == READ:
        for i in range(count):
            store(runs, at + i * WIDTH, load(data, (first + i) * sizes.lanes + sizes.lane))
    elif mode == WEIGH:
        for i in range(count):
            store(runs, at + i * WIDTH, load(runs, at + i * WIDTH) * item(data, first + i))
    else:
        energy = spread(0.0)
        for i in range(count):
            y, factor = item(data, first + i), item(data, size + first + i)
            mean = load(runs, at + i * WIDTH) * factor + item(data, 2 * size + first + i)
            if mode == RATIO:
                store(runs, at + i * WIDTH, if_less(0.0, mean, (y * factor) / mean, 0.0))
                continue
            store(runs, at + i * WIDTH, if_less(0.0, y, (mean - y) * factor / mean, factor))
            if job.value:
                if y > 0:
                    ratio = mean / y
                    mean = if_less(1e-37, ratio, (ratio - 1.0 - special.log(ratio)) * y, math.inf)
                energy += mean
        if job.value:
            accumulate(sums, 0, energy)
    for i in range(count, LENGTH):
        store(runs, at + i * WIDTH, spread(0.0))


@uncounted
def _tap(taps: Any, at: int, axial: int, samples: int) -> int:
    """Where a run of axial bins starts in a column. Beyond the image, that is in its padding."""
    return item(taps, at) + min(max(item(taps, at + 1) + axial, -LENGTH), samples) * WIDTH


@uncounted
def _gathered(total: Any, work: Any, first: int, second: int, near: float, far: float) -> Any:
    """Add two runs of a column, with weights. If they overlap, the values are loaded once."""
    run = load_run(work, first)
    if second == first + WIDTH:
        shifted = advanced(run, load_run(work, first + SIZE))
        return add_scaled(add_scaled(total, near, run), far, shifted)
    return add_scaled(add_scaled(total, near, run), far, load_run(work, second))


@uncounted
def _scatter(run: Any, work: Any, first: int, second: int, near: float, far: float) -> None:
    """The adjoint of ``_gathered``."""
    total = add_scaled(load_run(work, first), near, run)
    if second == first + WIDTH:
        store_run(work, first, add_scaled(total, far, delayed(run)))
        store(work, first + SIZE, load(work, first + SIZE) + last(run) * far)
    else:
        store_run(work, first, total)
        store_run(work, second, add_scaled(load_run(work, second), far, run))


@uncounted
def _direction(
    tables: Any,
    job: Any,
    sizes: Any,
    direction: int,
    cells: Any,
    back: Any,
    work: Any,
    taps: Any,
    shares: Any,
    sums: Any,
) -> None:
    _, segments, slabs, tofs = tables.gains.shape
    phases, samples, gains = sizes.phases, sizes.samples, tables.gains
    length, padded = samples * WIDTH, samples * WIDTH + 2 * SIZE
    returning = slabs * phases * padded  # where the columns that go back start in ``work``
    by_slab, by_tof = 2 * returning, 2 * returning + slabs * SIZE
    forward, nothing = job.mode != READ, spread(0.0)
    for at in range(0, work.size, WIDTH):
        store(work, at, nothing)
    if job.backward:
        start, stop = tables.first_cells[direction], tables.first_cells[direction + 1]
        for at in range(start * phases * length, stop * phases * length, WIDTH):
            store(back, at, nothing)

    for line in range(tables.first_lines[direction], tables.first_lines[direction + 1]):
        if not job.wanted[tables.lines[line]]:
            continue
        low, high = slabs, 0
        for k in range(slabs):
            if tables.weights[line, k, 0] + tables.weights[line, k, 1] > 0:
                low, high = min(low, k), k + 1
        for k in range(low, high):
            for segment in range(segments):
                place = tables.places[line, segment, k]
                sample = int(math.floor(place))
                shares[segment * slabs + k] = place - sample
                for side in range(2):
                    at = (segment * slabs + k) * 4 + 2 * side
                    taps[at] = (k * phases + (sample + side) % phases) * padded + SIZE
                    taps[at + 1] = (sample + side) // phases
            if forward:
                left, right = tables.weights[line, k, 0], tables.weights[line, k, 1]
                for phase in range(phases):
                    a = (tables.cells[line, k, 0] * phases + phase) * length
                    b = (tables.cells[line, k, 1] * phases + phase) * length
                    to = (k * phases + phase) * padded + SIZE
                    for i in range(0, length, WIDTH):
                        store(work, to + i, load(cells, a + i) * left + load(cells, b + i) * right)

        for task in range(len(job.tasks)):
            axial, segment = item(job.tasks, 2 * task), item(job.tasks, 2 * task + 1)
            own, gain = segment * slabs, (line * segments + segment) * slabs * tofs
            if forward:
                total = zero_run()
                for k in range(low, high):
                    share = item(shares, own + k)
                    weight = item(gains, gain + k) if tofs == 1 else np.float32(1)
                    a = _tap(taps, (own + k) * 4, axial, samples)
                    b = _tap(taps, (own + k) * 4 + 2, axial, samples)
                    total = _gathered(total, work, a, b, weight - weight * share, weight * share)
                    if tofs > 1:
                        store_run(work, by_slab + k * SIZE, total)
                        total = zero_run()
                store_run(work, by_tof, total)
                for t in range(tofs if tofs > 1 else 0):
                    total = zero_run()
                    for k in range(low, high):
                        weight = item(gains, gain + k * tofs + t)
                        if weight > 0:
                            total = add_scaled(total, weight, load_run(work, by_slab + k * SIZE))
                    store_run(work, by_tof + t * SIZE, total)
            count = min(LENGTH, sizes.axials - axial)
            for t in range(tofs):
                row = (np.int64(tables.lines[line]) * segments + segment) * tofs + t
                _at_bins(
                    job, sizes, row * sizes.axials + axial, count, work, by_tof + t * SIZE, sums
                )
            if job.backward:
                total = load_run(work, by_tof)
                for k in range(low, high):
                    weight = item(gains, gain + k) if tofs == 1 else np.float32(1)
                    if tofs > 1:
                        total = zero_run()
                        for t in range(tofs):
                            part = item(gains, gain + k * tofs + t)
                            if part > 0:
                                total = add_scaled(total, part, load_run(work, by_tof + t * SIZE))
                    share = item(shares, own + k) * weight
                    a = returning + _tap(taps, (own + k) * 4, axial, samples)
                    b = returning + _tap(taps, (own + k) * 4 + 2, axial, samples)
                    _scatter(total, work, a, b, weight - share, share)

        for k in range(low, high if job.backward else low):
            left, right = tables.weights[line, k, 0], tables.weights[line, k, 1]
            for phase in range(phases):
                a = (tables.cells[line, k, 0] * phases + phase) * length
                b = (tables.cells[line, k, 1] * phases + phase) * length
                at = returning + (k * phases + phase) * padded + SIZE
                for i in range(0, length, WIDTH):
                    value = load(work, at + i)
                    store(work, at + i, nothing)
                    store(back, a + i, load(back, a + i) + value * left)
                    store(back, b + i, load(back, b + i) + value * right)


@kernel
def sweep(tables: Any, job: Any, sizes: Any, cells: Any, back: Any, work: Any, sums: Any) -> None:
    _, segments, slabs, _ = tables.gains.shape
    for d in prange(len(work)):
        taps, shares = np.empty(segments * slabs * 4, np.int64), np.empty(segments * slabs, "f4")
        _direction(tables, job, sizes, np.int64(d), cells, back, work[d], taps, shares, sums[d])
