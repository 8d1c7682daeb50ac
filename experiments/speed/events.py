"""Measure a list's gradient beside its plain twin and the machine's limit, and how costs grow.

Each size is measured in a process of its own. 30 million events need about 6 GB of memory, and
0.7 GB in the temporary folder.
"""

import argparse
import math
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchpet as tp
from experiments.speed.limits import BYTES_PER_VOXEL, bandwidth
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.kernels.layout import chains_innermost, plain_twins
from torchpet.kernels.lines_table import Box, sorted_steps
from torchpet.model.data_term import data_term_of
from torchpet.physics.events import EventPiece, EventsInMemory, Selection
from torchpet.physics.shards import gathered
from torchpet.ranks.place import Readers
from torchpet.scan.events import Events
from torchpet.simulation.events import simulate_events

SIZES = (300_000, 3_000_000, 30_000_000)
CHAINS = 16
PHYSICS: dict[str, Any] = {"tof_fwhm": 60, "background_fraction": 0.15}


class Cost(NamedTuple):
    """Seconds, and the process's peak so far in bytes, beyond that of a tiny list."""

    seconds: float
    peak: float


def write_list(path: Path, size: int, tof: bool = True) -> None:
    """Events drawn from a simulated list, each turned about the axis so that few lines repeat."""
    raw, random = simulate_events(counts=100_000, **PHYSICS).events, np.random.default_rng(0)
    events = gathered(raw.events, Selection(), Readers())
    x, y, z = raw.scanner.crystals.T
    rings = np.lexsort((np.arctan2(y, x), z)).reshape(len(np.unique(z)), -1)
    ring, place = np.divmod(np.argsort(rings.ravel()).astype(np.int32), rings.shape[1])
    rows = random.integers(len(events.pairs), size=size)
    pairs, turns = events.pairs[rows], random.integers(rings.shape[1], size=(size, 1))
    longer = EventPiece(
        pairs=rings[ring[pairs], (place[pairs] + turns) % rings.shape[1]].astype(np.int32),
        delayed=events.delayed[rows],
        time=np.sort(np.asarray(events.time)[rows]),
        tof=np.asarray(events.tof)[rows] if tof else None,
    )
    write_event_file(replace(raw, events=EventsInMemory(longer, raw.events.span)), path)


def gradient_of(scan: tp.Scan) -> Callable[[], object]:
    term = data_term_of(scan)
    images = chains_innermost(1 + torch.rand(CHAINS, *scan.grid.shape))
    return lambda: term.evaluate(images, value=False, gradient=True)


def seconds(function: Callable[[], object], budget: float = 2.0) -> float:
    """The median time of as many calls as the budget holds, and of at least one."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak() -> float:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def kernel_and_twin(path: Path) -> tuple[float, float]:
    gradient = gradient_of(tp.read_scan(path))
    gradient()
    kernel = seconds(gradient)
    with plain_twins():
        return kernel, seconds(gradient)


def kernel_and_limits(path: Path) -> tuple[int, float, list[float]]:
    """The steps of all lines, a gradient's seconds, and the bandwidths of ``limits``."""
    scan = tp.read_scan(path)
    grid, events = scan.grid, scan.geometry
    assert isinstance(events, Events)
    first, second = events.lines()
    table = sorted_steps(Box(grid.shape), grid.spacing, first, second, events.timing.flight())
    gradient = gradient_of(scan)
    gradient()
    sizes = (2**7, math.prod(grid.shape), 2**22)  # voxels: volumes of 8 kB, the scan's, and 268 MB
    return int(table.ranges[:, 2].sum()), seconds(gradient), [bandwidth(size) for size in sizes]


def reading_and_gradient(path: Path) -> tuple[Cost, Cost]:
    tiny = tp.simulate(events=True, image_size=10, planes=4, counts=1000, **PHYSICS)
    gradient_of(tiny)()  # loads the kernels
    before, start = peak(), time.perf_counter()
    scan = tp.read_scan(path)
    reading = Cost(time.perf_counter() - start, peak() - before)
    return reading, Cost(seconds(gradient_of(scan)), peak() - before)


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def twins(path: Path, size: int) -> None:
    row(f"A gradient of {size:,} events, {CHAINS} chains", "kernel", "twin", "twin / kernel")
    row(*["---"] * 4)
    for label, tof in (("with time of flight", True), ("without", False)):
        apart(write_list, path, size, tof)
        kernel, twin = apart(kernel_and_twin, path)
        row(label, f"{kernel:.3g} s", f"{twin:.3g} s", f"{twin / kernel:.1f}")


def limits(path: Path, size: int) -> None:
    """A step of a line in a volume touches four voxels, of 16 chains each."""
    moved = 4 * BYTES_PER_VOXEL
    levels = ("first-level cache", "volumes of this size", "memory")
    row(f"{moved} bytes a step", "steps an event", "a step", "kernel", *levels)
    row(*["---"] * 7)
    for label, tof in (("with time of flight", True), ("without", False)):
        apart(write_list, path, size, tof)
        steps, taken, rates = apart(kernel_and_limits, path)
        ours = moved * steps / taken
        shares = [f"{rate / 1e9:.0f} GB/s; the kernel has {ours / rate:.0%}" for rate in rates]
        pace = f"{1e9 * taken / steps:.2f} ns"
        row(label, f"{steps / size:.1f}", pace, f"{ours / 1e9:.0f} GB/s", *shares)


def growth(path: Path, sizes: list[int]) -> None:
    row("events", "step", "time", "for each event", "peak memory", "for each event")
    row(*["---"] * 6)
    firsts: dict[str, Cost] = {}
    for size in sizes:
        apart(write_list, path, size)
        costs = apart(reading_and_gradient, path)
        for step, cost in zip(("reading", "gradient"), costs, strict=True):
            each = Cost(cost.seconds / size, cost.peak / size)
            first = firsts.setdefault(step, each)
            row(
                f"{size:,}",
                step,
                f"{cost.seconds:.3g} s",
                f"{1e6 * each.seconds:.3g} µs, {each.seconds / first.seconds:.2f} of the first",
                f"{cost.peak / 1e6:,.0f} MB",
                f"{each.peak:.0f} bytes, {each.peak / max(first.peak, 1):.2f} of the first",
            )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed.events", description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=SIZES, help="numbers of events")
    parser.add_argument("--limit", action="store_true", help="only the kernel beside the limit")
    parser.add_argument("--quick", action="store_true", help="a tiny list, to try the benchmark")
    options = parser.parse_args()
    sizes = [20_000] if options.quick else sorted(options.sizes)
    with tempfile.TemporaryDirectory() as folder:
        limits(Path(folder) / "events.npz", sizes[0])
        if options.limit:
            return
        print()
        twins(Path(folder) / "events.npz", sizes[0])
        print()
        growth(Path(folder) / "events.npz", sizes)


if __name__ == "__main__":
    main()
