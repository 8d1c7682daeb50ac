"""This machine's bandwidth, for the loads and stores that the event kernel makes."""

import time

import numba
import numpy as np

from torchpet.kernels.lanes import WIDTH, load, store

#: A voxel is read to project, and read and written to back-project.
BYTES_PER_VOXEL = 3 * 4 * WIDTH


@numba.njit(parallel=True)
def _read_and_add(source: np.ndarray, targets: np.ndarray, rounds: int) -> None:
    for task in numba.prange(len(targets)):
        target = targets[task]
        for _ in range(rounds):
            for i in range(0, len(source), WIDTH):
                store(target, i, load(target, i) + load(source, i))


def _aligned(rows: int, values: int) -> np.ndarray:
    """Zeros whose vectors each lie in one line of the cache."""
    room = np.full(rows * values + WIDTH, 0, np.float32)
    first = -room.ctypes.data // 4 % WIDTH
    return room[first : first + rows * values].reshape(rows, values)


def bandwidth(voxels: int, traffic: float = 2e9) -> float:
    """Bytes a second, as all threads go in order through one shared volume and one of their own."""
    threads = numba.get_num_threads()
    volumes = _aligned(threads + 1, voxels * WIDTH)
    rounds, times = max(1, round(traffic / (voxels * BYTES_PER_VOXEL))), []
    for _ in range(4):  # the first may compile
        start = time.perf_counter()
        _read_and_add(volumes[0], volumes[1:], rounds)
        times.append(time.perf_counter() - start)
    return threads * rounds * voxels * BYTES_PER_VOXEL / min(times)
