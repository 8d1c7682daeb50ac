"""What a pass over the oblique bins does at each of them, with its line integral p."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchpet.kernels import special
from torchpet.kernels.jit import uncounted
from torchpet.kernels.lanes import WIDTH, accumulate, if_less, item, load, prefetch, spread, store
from torchpet.kernels.runs import LENGTH

#: ``WRITE`` stores p in the data, and ``READ`` takes the data in its place. ``WEIGH`` multiplies by
#: the data. ``POISSON`` gives Φ's gradient and ``RATIO`` factors · y / θ. Their data stack the
#: counts y, the factors, and one or more bases: θ = factors · p + Σ amplitude · basis.
WRITE, READ, WEIGH, POISSON, RATIO = range(5)


class Job(NamedTuple):
    mode: int
    #: As ``(row, bin)``, or as ``(bin, lane)`` for ``WRITE`` and ``READ``.
    data: np.ndarray
    value: bool = False
    backward: bool = True
    #: Whether Φ's gradient in the amplitudes is wanted.
    of_amplitudes: bool = False


@uncounted
def fetch(job: Any, first: int) -> None:
    """Ask for the data of a run that is due soon. Lines come in no order that a cache foresees."""
    if job.mode >= WEIGH:
        rows, size = job.data.shape
        for row in range(rows):
            prefetch(job.data, row * size + first)


@uncounted
def _means(data: Any, amplitudes: Any, first: int, count: int, runs: Any, at: int) -> None:
    """Replace p by θ."""
    (rows, size), amplitude = data.shape, load(amplitudes, 0)
    for i in range(count):
        trues = load(runs, at + i * WIDTH) * item(data, size + first + i)
        store(runs, at + i * WIDTH, trues + amplitude * item(data, 2 * size + first + i))
    for row in range(3, rows):
        amplitude = load(amplitudes, (row - 2) * WIDTH)
        for i in range(count):
            added = amplitude * item(data, row * size + first + i)
            store(runs, at + i * WIDTH, load(runs, at + i * WIDTH) + added)


@uncounted
def _energy(data: Any, first: int, count: int, runs: Any, at: int) -> Any:
    """Σ θ - y - y ln(θ/y)."""
    total = spread(0.0)
    for i in range(count):
        term, y = load(runs, at + i * WIDTH), item(data, first + i)
        if y > 0:
            ratio = term / y
            term = if_less(1e-37, ratio, (ratio - 1.0 - special.log(ratio)) * y, math.inf)
        total += term
    return total


@uncounted
def _gradients(job: Any, first: int, count: int, runs: Any, at: int, sums: Any) -> None:
    """Replace θ by Φ's gradient in p, and add up that in the amplitudes."""
    data = job.data
    rows, size = data.shape
    for i in range(count):
        mean, y = load(runs, at + i * WIDTH), item(data, first + i)
        store(runs, at + i * WIDTH, if_less(0.0, y, (mean - y) / mean, 1.0))
    for row in range(2, rows if job.of_amplitudes else 2):
        total = spread(0.0)
        for i in range(count):
            total += load(runs, at + i * WIDTH) * item(data, row * size + first + i)
        accumulate(sums, (row - 1) * WIDTH, total)
    for i in range(count):
        store(runs, at + i * WIDTH, load(runs, at + i * WIDTH) * item(data, size + first + i))


@uncounted
def at_bins(
    job: Any, amplitudes: Any, lane: int, first: int, count: int, runs: Any, at: int, sums: Any
) -> None:
    """Replace the line integrals of a run by the values that go back.

    Φ is added to the first row of ``sums``, and its gradient in each amplitude to the others.
    """
    mode, data, size = job.mode, job.data, job.data.shape[1]
    if mode == WRITE:
        for i in range(count):
            store(data, (first + i) * size + lane, load(runs, at + i * WIDTH))
    elif mode == READ:
        for i in range(count):
            store(runs, at + i * WIDTH, load(data, (first + i) * size + lane))
    elif mode == WEIGH:
        for i in range(count):
            store(runs, at + i * WIDTH, load(runs, at + i * WIDTH) * item(data, first + i))
    elif mode == POISSON and count == LENGTH and not job.value:  # the compiler unrolls this case
        _means(data, amplitudes, first, LENGTH, runs, at)
        _gradients(job, first, LENGTH, runs, at, sums)
    else:
        _means(data, amplitudes, first, count, runs, at)
        if job.value:
            accumulate(sums, 0, _energy(data, first, count, runs, at))
        if mode == POISSON:
            _gradients(job, first, count, runs, at, sums)
        for i in range(count if mode == RATIO else 0):
            mean, y = load(runs, at + i * WIDTH), item(data, first + i)
            ratio = if_less(0.0, mean, y * item(data, size + first + i) / mean, 0.0)
            store(runs, at + i * WIDTH, ratio)
    for i in range(count, LENGTH):
        store(runs, at + i * WIDTH, spread(0.0))
