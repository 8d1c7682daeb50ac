"""Measure a list's gradient on two ranks of one thread against one, and estimate a billion events.

The ranks are processes on this machine, and meet on the loopback address. 10 million events need
about 2 GB of memory, and 0.25 GB in the temporary folder.
"""

import argparse
import functools
import math
import multiprocessing
import os
import socket
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

import torchpet as tp
from experiments.speed.events import CHAINS, PHYSICS, peak, row, seconds, write_list
from torchpet.jobs.shards.terms import whole_data_term
from torchpet.kernels.layout import chains_innermost

BILLION, RANKS = 10**9, (16, 64, 256, 1024)
#: What the estimate assumes: a head's grid, and a network of 10 Gbit/s.
GRID, BYTES_PER_SECOND = (96, 96, 96), 1.25e9


class Cost(NamedTuple):
    """Of rank 0: its prompts, and seconds."""

    prompts: int
    reading: float
    gradient: float


def measure(path: Path, budget: float) -> Cost:
    start = time.perf_counter()
    scan = tp.read_share(path)
    reading, term = time.perf_counter() - start, whole_data_term(scan)
    images = chains_innermost(1 + torch.rand(CHAINS, *scan.grid.shape))
    gradient = functools.partial(term.evaluate, images, value=False, gradient=True)
    return Cost(scan.counts.size, reading, seconds(gradient, budget))


def rank(path: Path, budget: float, place: dict[str, str]) -> tuple[Cost | None, float]:
    """Rank 0's cost, and this rank's peak memory beyond that of a tiny list."""
    os.environ.update(place)
    tiny = tp.simulate(events=True, image_size=10, planes=4, counts=1000, **PHYSICS)
    images = chains_innermost(torch.ones(CHAINS, *tiny.grid.shape))
    whole_data_term(tiny).evaluate(images, value=False, gradient=True)  # loads the kernels
    before = peak()
    return tp.on_ranks(lambda: measure(path, budget)), peak() - before


def on(size: int, path: Path, budget: float) -> tuple[Cost, list[float]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    meeting["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    places = [{"RANK": str(r), "WORLD_SIZE": str(size), **meeting} for r in range(size)]
    with ProcessPoolExecutor(size, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(functools.partial(rank, path, budget), places))
    assert results[0][0] is not None
    return results[0][0], [memory for _, memory in results]


def estimate(events: int, gradient: float, memory: float) -> None:
    """From a rank's costs for its ``events``. The image goes down a tree, and comes back up it."""
    print(
        f"\nAn estimate for a billion events, {GRID[0]}³ voxels and "
        f"{8e-9 * BYTES_PER_SECOND:g} Gbit/s, from the costs for each event with two ranks:\n"
    )
    row("ranks of one thread", "memory of each", "projecting", "exchanging", "a gradient")
    row(*["---"] * 5)
    for size in RANKS:
        growth = BILLION / size / events
        exchange = 2 * math.log2(size) * 4 * CHAINS * math.prod(GRID) / BYTES_PER_SECOND
        times = (growth * gradient, exchange, growth * gradient + exchange)
        row(f"{size:,}", f"{growth * memory / 1e9:.2g} GB", *(f"{t:.2g} s" for t in times))


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed.ranks", description=__doc__)
    parser.add_argument("events", type=int, nargs="?", default=10_000_000)
    parser.add_argument("--seconds", type=float, default=8.0, help="for timing the gradients")
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.npz"
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(write_list, path, options.events).result()  # a child inherits the peak
        costs = {size: on(size, path, options.seconds) for size in (1, 2)}
    heads = ("prompts of each", "peak memory of each", "reading", "a gradient", "speed-up")
    row(f"Ranks, for {options.events:,} events and {CHAINS} chains", *heads)
    row(*["---"] * 6)
    for size, (cost, memory) in costs.items():
        row(
            str(size),
            f"{cost.prompts:,}",
            " and ".join(f"{each / 1e6:,.0f}" for each in memory) + " MB",
            f"{cost.reading:.3g} s",
            f"{cost.gradient:.3g} s",
            f"{costs[1][0].gradient / cost.gradient:.2f}",
        )
    estimate(options.events // 2, costs[2][0].gradient, max(costs[2][1]))


if __name__ == "__main__":
    main()
