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
def at_bins(
    job: Any, amplitudes: Any, lane: int, first: int, count: int, runs: Any, at: int, sums: Any
) -> None:
    """Replace the line integrals of a run by the values that go back.

    Φ is added to the first row of ``sums``, and its gradient in each amplitude to the others.
    """
    mode, data = job.mode, job.data
    rows, size = data.shape
    if mode == WRITE:
        for i in range(count):
            store(data, (first + i) * size + lane, load(runs, at + i * WIDTH))
    elif mode == READ:
        for i in range(count):
            store(runs, at + i * WIDTH, load(data, (first + i) * size + lane))
    elif mode == WEIGH:
        for i in range(count):
            store(runs, at + i * WIDTH, load(runs, at + i * WIDTH) * item(data, first + i))
    else:
        energy, scale = spread(0.0), load(amplitudes, 0)
        for i in range(count):
            y, factor = item(data, first + i), item(data, size + first + i)
            mean = load(runs, at + i * WIDTH) * factor + scale * item(data, 2 * size + first + i)
            for row in range(3, rows):
                mean += load(amplitudes, (row - 2) * WIDTH) * item(data, row * size + first + i)
            if mode == RATIO:
                store(runs, at + i * WIDTH, if_less(0.0, mean, y / mean, 0.0))
                continue
            store(runs, at + i * WIDTH, if_less(0.0, y, (mean - y) / mean, 1.0))
            if job.value:
                if y > 0:
                    ratio = mean / y
                    mean = if_less(1e-37, ratio, (ratio - 1.0 - special.log(ratio)) * y, math.inf)
                energy += mean
        if job.value:
            accumulate(sums, 0, energy)
        for row in range(2, rows if job.of_amplitudes else 2):
            total = spread(0.0)
            for i in range(count):
                total += load(runs, at + i * WIDTH) * item(data, row * size + first + i)
            accumulate(sums, (row - 1) * WIDTH, total)
        for i in range(count):
            store(runs, at + i * WIDTH, load(runs, at + i * WIDTH) * item(data, size + first + i))
    for i in range(count, LENGTH):
        store(runs, at + i * WIDTH, spread(0.0))
