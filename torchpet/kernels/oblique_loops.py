"""The pass over the oblique bins: from the pixels' columns to the line integrals, and back at once.

A *task* is a run of axial bins of one segment, with all their times of flight. Each base direction
has cells of its own, so threads share nothing and no sum depends on their number. A cell is made
for the first line that needs it and gives up its *slot* after the last, so it stays in the cache.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from numba.extending import register_jitable

from torchpet.kernels.jit import kernel, uncounted
from torchpet.kernels.lanes import WIDTH, item, load, spread, store
from torchpet.kernels.oblique_bins import READ, WRITE, at_bins, fetch
from torchpet.kernels.oblique_plan import LAST_LINE, PLANES, SAMPLES, SLAB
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
from torchpet.kernels.slabs_loops import clear, resample, sum_columns

_TAP = 8  # the length of a row of taps


class Axis(NamedTuple):
    """The sizes along the scanner's axis, and the maps of ``slabs.to_samples`` as one CSR matrix.

    Its rows are ``(slab, phase, sample)``; from ``first_back`` on, the adjoint's, by plane.
    """

    bins: int
    planes: int
    phases: int
    samples: int
    first_back: int
    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray


class Batch(NamedTuple):
    """The arrays of 16 chains, whose first is at ``lane`` in ``WRITE``'s and ``READ``'s data."""

    lane: int
    amplitudes: np.ndarray
    #: The columns of planes: the pixels', which are read, and the cells', which are written.
    pixels: np.ndarray
    cells: np.ndarray
    #: The slot of each cell. Slot 0 stays empty, and stands for a cell that is not made.
    slots: np.ndarray


class Room(NamedTuple):
    """Where things start in a direction's working array, which begins with a line's columns."""

    #: The length of one phase of a column, and of a segment's bins. Each end is padded by a run.
    column: int
    segment: int
    #: What goes back: each segment's bins or, with time of flight, the line's returning columns.
    returning: int
    #: A run for each slab, and for each time of flight.
    by_slab: int
    by_tof: int
    #: A column of planes, and the slots. Each has a cell's samples, and then what goes back to it.
    summed: int
    slots: int
    slot: int
    size: int


@register_jitable
def _padded(axis: Axis) -> int:
    """The length of one phase of a cell, with room for a run beyond its end."""
    return axis.samples * WIDTH + SIZE


def room_for(axis: Axis, segments: int, slabs: int, tofs: int, slots: int) -> Room:
    column, segment = (count * WIDTH + 2 * SIZE for count in (axis.samples, axis.bins))
    line, slot = slabs * axis.phases * column, 2 * axis.phases * _padded(axis)
    returning, planes = line if tofs > 1 else segments * segment, axis.planes * WIDTH + SIZE
    sizes = line, returning, slabs * SIZE, tofs * SIZE, planes, (slots + 1) * slot
    *starts, size = np.cumsum(sizes).tolist()
    return Room(column, segment, *starts, slot, size)  # type: ignore[call-arg]


@uncounted
def _make_cell(plan: Any, axis: Any, batch: Any, room: Any, cell: int, work: Any, at: int) -> None:
    about, samples = plan.about, axis.samples
    start, stop = about[cell, PLANES], about[cell, PLANES + 1]
    clear(work, room.summed, 0, start)
    clear(work, room.summed, stop, axis.planes)
    across = plan.starts, plan.pixels, plan.weights
    sum_columns(work, room.summed, batch.pixels, across, cell, start, stop)
    start, stop = about[cell, SAMPLES], about[cell, SAMPLES + 1]
    for phase in range(axis.phases):
        to, row = at + phase * _padded(axis), (about[cell, SLAB] * axis.phases + phase) * samples
        clear(work, to, 0, start)
        resample(work, to, work, room.summed, axis, row, start, stop)
        clear(work, to, stop, samples)


@uncounted
def _slot(plan: Any, batch: Any, room: Any, crossing: int) -> int:
    cell = item(plan.cells, crossing)
    return room.slots + (item(batch.slots, cell) if cell >= 0 else 0) * room.slot


@uncounted
def _overlapping(total: Any, work: Any, first: int, near: float, far: float) -> Any:
    """Add a run of a column and the run one place on, with weights. Values are loaded once."""
    run = load_run(work, first)
    shifted = advanced(run, load_run(work, first + SIZE))
    return add_scaled(add_scaled(total, near, run), far, shifted)


@uncounted
def _gathered(total: Any, work: Any, first: int, second: int, near: float, far: float) -> Any:
    """Add any two runs of a column, with weights."""
    if second == first + WIDTH:
        return _overlapping(total, work, first, near, far)
    return add_scaled(add_scaled(total, near, load_run(work, first)), far, load_run(work, second))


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
def _find_taps(
    tables: Any, plan: Any, axis: Any, room: Any, line: int, k: int, taps: Any, shares: Any
) -> None:
    """Where each segment's first bin lies in slab k, and the span of the tasks that reach it.

    A row of ``taps`` has the offsets of the two samples around that bin, the span, and then each
    sample's index and phase. ``shares`` has their weights.
    """
    _, segments, slabs, tofs = tables.gains.shape
    start, stop, phases = plan.spans[line, k, 0], plan.spans[line, k, 1], axis.phases
    for segment in range(segments):
        own, at = segment * slabs + k, (line * segments + segment) * slabs + k
        place = item(tables.places, at)
        sample = int(place) - (place < int(place))  # numba's floor is a call
        first, phase = (sample, 0) if phases == 1 else divmod(sample, phases)
        second, following = (first + 1, 0) if phase + 1 == phases else (first, phase + 1)
        taps[own, 0] = (k * phases + phase) * room.column + SIZE + first * WIDTH
        taps[own, 1] = (k * phases + following) * room.column + SIZE + second * WIDTH
        taps[own, 2], taps[own, 3] = start - second - LENGTH + 1, stop - first
        taps[own, 4], taps[own, 5], taps[own, 6], taps[own, 7] = first, phase, second, following
        gain = item(tables.gains, at) if tofs == 1 else np.float32(1)
        far = np.float32(place - sample) * gain
        shares[own, 0], shares[own, 1] = gain - far, far


@uncounted
def _pair(taps: Any, shares: Any, tap: int, shift: int) -> tuple[int, int, float, float]:
    first, second = item(taps, _TAP * tap) + shift, item(taps, _TAP * tap + 1) + shift
    return first, second, item(shares, 2 * tap), item(shares, 2 * tap + 1)


@uncounted
def _reaches(taps: Any, own: int, axial: int) -> bool:
    return (item(taps, _TAP * own + 2) <= axial) & (axial < item(taps, _TAP * own + 3))


@uncounted
def _tasks(
    tables: Any,
    plan: Any,
    job: Any,
    axis: Any,
    batch: Any,
    room: Any,
    line: int,
    crossed: tuple[int, int],
    work: Any,
    taps: Any,
    shares: Any,
    sums: Any,
) -> None:
    """From a line's columns in the ``crossed`` slabs to its bins, and to what goes back."""
    lines, segments, slabs, tofs = tables.gains.shape
    gains, by_slab, by_tof = tables.gains, room.by_slab, room.by_tof
    everywhere = job.value or job.of_amplitudes or job.mode == WRITE
    bins = segments * tofs * axis.bins
    base, ahead = tables.lines[line] * bins, tables.lines[min(line + 1, lines - 1)] * bins
    for task in range(len(plan.tasks)):
        axial, segment = item(plan.tasks, 2 * task), item(plan.tasks, 2 * task + 1)
        own, gain = segment * slabs, (line * segments + segment) * slabs * tofs
        # A line is straight, so between two slabs that it reaches it is within the padding.
        low, high = crossed
        while low < high and not _reaches(taps, own + low, axial):
            low += 1
        while low < high and not _reaches(taps, own + high - 1, axial):
            high -= 1
        if low >= high and not everywhere:
            continue
        shift, out = axial * WIDTH, by_tof
        if tofs == 1:
            out = room.returning + segment * room.segment + SIZE + shift
        if job.mode != READ and tofs == 1:
            total = zero_run()
            if axis.phases == 1:  # a loop without a branch keeps its sum in place
                for tap in range(own + low, own + high):
                    first, _, near, far = _pair(taps, shares, tap, shift)
                    total = _overlapping(total, work, first, near, far)
            else:
                for tap in range(own + low, own + high):
                    total = _gathered(total, work, *_pair(taps, shares, tap, shift))
            store_run(work, out, total)
        elif job.mode != READ:
            for k in range(low, high):
                total = _gathered(zero_run(), work, *_pair(taps, shares, own + k, shift))
                store_run(work, by_slab + k * SIZE, total)
            for t in range(tofs):
                total = zero_run()
                for k in range(low, high):
                    weight = item(gains, gain + k * tofs + t)
                    if weight > 0:
                        total = add_scaled(total, weight, load_run(work, by_slab + k * SIZE))
                store_run(work, out + t * SIZE, total)
        count = min(LENGTH, axis.bins - axial)
        for t in range(tofs):
            first, at = (segment * tofs + t) * axis.bins + axial, out + t * SIZE
            fetch(job, ahead + first)
            at_bins(job, batch.amplitudes, batch.lane, base + first, count, work, at, sums)
        for k in range(low, high if job.backward and tofs > 1 else low):
            total = zero_run()
            for t in range(tofs):
                weight = item(gains, gain + k * tofs + t)
                if weight > 0:
                    total = add_scaled(total, weight, load_run(work, out + t * SIZE))
            _scatter(total, work, *_pair(taps, shares, own + k, shift + room.returning))


@uncounted
def _from_segments(
    plan: Any, room: Any, k: int, phase: int, sample: int, work: Any, taps: Any, shares: Any
) -> Any:
    """What goes back to a run of slab k's samples, without time of flight.

    A sum in registers is quicker than adding each task to the returning columns.
    """
    total, slabs = zero_run(), plan.cells.shape[1]
    for segment in range(len(plan.bins)):
        tap, at = segment * slabs + k, room.returning + segment * room.segment + SIZE
        first, second = sample - item(taps, _TAP * tap + 4), sample - item(taps, _TAP * tap + 6)
        if first + LENGTH <= item(plan.bins, 2 * segment):
            continue
        if second >= item(plan.bins, 2 * segment + 1):
            continue
        near, far = item(shares, 2 * tap), item(shares, 2 * tap + 1)
        is_near, is_far = item(taps, _TAP * tap + 5) == phase, item(taps, _TAP * tap + 7) == phase
        if is_near and is_far:
            at += second * WIDTH
            total = _overlapping(total, work, at, far, near)
        elif is_near:
            total = add_scaled(total, near, load_run(work, at + first * WIDTH))
        elif is_far:
            total = add_scaled(total, far, load_run(work, at + second * WIDTH))
    return total


@uncounted
def _direction(
    tables: Any,
    plan: Any,
    job: Any,
    axis: Any,
    batch: Any,
    room: Any,
    direction: int,
    work: Any,
    scratch: Any,
    sums: Any,
) -> None:
    # A slab's column is zero outside its ``former`` span, and its returning one is zero inside it.
    taps, shares, former, free = scratch
    slabs, phases, half = len(former), axis.phases, room.slot // 2
    forward, length, spare = job.mode != READ, _padded(axis), len(free)
    is_timed = tables.gains.shape[3] > 1
    clear(work, 0, 0, (room.slots + room.slot) // WIDTH)
    for line in range(tables.first_lines[direction], tables.first_lines[direction + 1]):
        if not plan.wanted[line]:
            continue
        low, high = slabs, 0
        for crossing in range(2 * line * slabs, 2 * (line + 1) * slabs):
            cell = item(plan.cells, crossing)
            if cell < 0:
                continue
            k = crossing // 2 - line * slabs
            low, high = min(low, k), k + 1
            if batch.slots[cell] == 0:
                spare -= 1
                batch.slots[cell] = free[spare]
                at = _slot(plan, batch, room, crossing)
                if forward:
                    _make_cell(plan, axis, batch, room, cell, work, at)
                if job.backward:
                    clear(work, at + half, 0, half // WIDTH)

        for k in range(low, high):
            _find_taps(tables, plan, axis, room, line, k, taps, shares)
            crossing = 2 * (line * slabs + k)
            start, stop = item(plan.spans, crossing), item(plan.spans, crossing + 1)
            left, right = item(tables.weights, crossing), item(tables.weights, crossing + 1)
            for phase in range(phases):
                a = _slot(plan, batch, room, crossing) + phase * length
                b = _slot(plan, batch, room, crossing + 1) + phase * length
                to = (k * phases + phase) * room.column + SIZE
                clear(work, to, former[k, 0], min(start, former[k, 1]))
                clear(work, to, max(stop, former[k, 0]), former[k, 1])
                if is_timed:
                    clear(work, room.returning + to, start, min(stop, former[k, 0]))
                    clear(work, room.returning + to, max(start, former[k, 1]), stop)
                for i in range(start * WIDTH, stop * WIDTH if forward else 0, WIDTH):
                    store(work, to + i, load(work, a + i) * left + load(work, b + i) * right)
            former[k, 0], former[k, 1] = start, stop

        _tasks(tables, plan, job, axis, batch, room, line, (low, high), work, taps, shares, sums)

        for k in range(low, high if job.backward else low):
            crossing = 2 * (line * slabs + k)
            left, right = item(tables.weights, crossing), item(tables.weights, crossing + 1)
            for phase in range(phases):
                a = _slot(plan, batch, room, crossing) + half + phase * length
                b = _slot(plan, batch, room, crossing + 1) + half + phase * length
                if not is_timed:  # the last run may go beyond the span, which is of no account
                    for sample in range(former[k, 0], former[k, 1], LENGTH):
                        run = _from_segments(plan, room, k, phase, sample, work, taps, shares)
                        i = sample * WIDTH
                        store_run(work, a + i, add_scaled(load_run(work, a + i), left, run))
                        store_run(work, b + i, add_scaled(load_run(work, b + i), right, run))
                    continue
                at = room.returning + (k * phases + phase) * room.column + SIZE
                for i in range(former[k, 0] * WIDTH, former[k, 1] * WIDTH, WIDTH):
                    value = load(work, at + i)
                    store(work, at + i, spread(0.0))
                    store(work, a + i, load(work, a + i) + value * left)
                    store(work, b + i, load(work, b + i) + value * right)

        for crossing in range(2 * (line * slabs + low), 2 * (line * slabs + high)):
            cell = item(plan.cells, crossing)
            if cell < 0 or plan.about[cell, LAST_LINE] != line:
                continue
            if job.backward:
                at, to = _slot(plan, batch, room, crossing) + half, cell * batch.cells.shape[1]
                start, stop = plan.about[cell, PLANES], plan.about[cell, PLANES + 1]
                row = axis.first_back + plan.about[cell, SLAB] * axis.planes
                resample(batch.cells, to, work, at, axis, row, start, stop)
            free[spare] = batch.slots[cell]
            spare += 1


@kernel
def sweep(
    tables: Any, plan: Any, job: Any, axis: Any, batch: Any, room: Any, work: Any, sums: Any
) -> None:
    _, segments, slabs, _ = tables.gains.shape
    for d in prange(len(work)):
        scratch = (
            np.empty((segments * slabs, _TAP), np.int32),
            np.empty((segments * slabs, 2), np.float32),
            np.zeros((slabs, 2), np.int64),
            np.arange(plan.slots, 0, -1),
        )
        _direction(tables, plan, job, axis, batch, room, np.int64(d), work[d], scratch, sums[d])
