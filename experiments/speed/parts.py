"""Timings of the parts of a run. Each prints one line of JSON.

python -m experiments.speed.parts projector
python -m experiments.speed.parts gradient SIZE CHAINS [plain]
"""

import contextlib
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch

import torchpet as tp
from torchpet.kernels.lanes import WIDTH, load, store
from torchpet.kernels.layout import chains_innermost, plain_twins
from torchpet.kernels.sparse import joseph_matrix
from torchpet.model.assembly import assemble
from torchpet.model.target import Target


def seconds(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median time of a call."""
    function()
    times, until = [], time.perf_counter() + budget
    while time.perf_counter() < until or len(times) < 5:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def scan_of(size: int) -> tp.Scan:
    return tp.simulate(image_size=size, views=60 * size // 128)


def gradient(size: int, chains: int, plain: bool) -> dict[str, float]:
    """The default posterior's whole gradient: milliseconds for each chain, and peak memory."""
    posterior = assemble(scan_of(size), prior=tp.Matern(edge_weight=1.0))
    with plain_twins() if plain else contextlib.nullcontext():
        z = chains_innermost(posterior.start + torch.randn(size, size, chains).movedim(-1, 0))
        target = Target(posterior)
        taken = seconds(lambda: target.gradient(z))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"ms": 1e3 * taken / chains, "mb": peak}


@numba.njit(parallel=True, fastmath={"contract"})
def _multiply_and_add(values: np.ndarray, rounds: int) -> None:
    for task in numba.prange(len(values)):
        row = values[task]
        a, b, c, d = load(row, 0), load(row, 16), load(row, 32), load(row, 48)
        e, f, g, h = load(row, 64), load(row, 80), load(row, 96), load(row, 112)
        for _ in range(rounds):
            a, b, c, d = a * 0.9 + 1.0, b * 0.9 + 1.0, c * 0.9 + 1.0, d * 0.9 + 1.0
            e, f, g, h = e * 0.9 + 1.0, f * 0.9 + 1.0, g * 0.9 + 1.0, h * 0.9 + 1.0
        store(row, 0, a + b + c + d + e + f + g + h)


def projector() -> dict[str, float]:
    """Milliseconds to project and back-project one image, and the machine's limits."""
    import astra
    from skimage.transform import iradon, radon

    scan, ours = scan_of(128), tp.Radon()
    ours.setup(scan)
    image, degrees = np.float32(scan.truth), np.degrees(scan.angles)

    def each(chains: int) -> float:
        batch = torch.rand(128, 128, chains).movedim(-1, 0)
        return seconds(lambda: ours.adjoint(ours(batch))) / chains

    geometry = astra.create_proj_geom("parallel", 1.0, len(scan.bin_positions), scan.angles)
    linear = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(128)))
    times = {"torchpet": each(WIDTH)}
    with plain_twins():
        times["torch sparse"] = min(each(chains) for chains in (8, 16, 64))
    times["ASTRA"] = seconds(lambda: linear.BP(linear.FP(image)))
    times["scikit-image"] = seconds(
        lambda: iradon(radon(image, degrees, circle=False), degrees, 128, None, circle=False)
    )
    weights = joseph_matrix((128, 128), scan.grid.pixel_size, scan.angles, scan.bin_positions).nnz
    source, copy = torch.ones(2**26), torch.empty(2**26)
    values, rounds = np.ones((numba.get_num_threads(), 8 * WIDTH), np.float32), 10**6
    return {name: 1e3 * taken for name, taken in times.items()} | {
        "gflops": 4 * weights / times["torchpet"] / 1e9,
        "peak": 2 * values.size * rounds / seconds(lambda: _multiply_and_add(values, rounds)) / 1e9,
        "bandwidth": 2 * source.nbytes / seconds(lambda: copy.copy_(source)) / 1e9,
        "traffic": 2 * weights * 8 / WIDTH / times["torchpet"] / 1e9,
    }


if __name__ == "__main__":
    if sys.argv[1] == "projector":
        print(json.dumps(projector()))
    else:
        print(json.dumps(gradient(int(sys.argv[2]), int(sys.argv[3]), "plain" in sys.argv)))
