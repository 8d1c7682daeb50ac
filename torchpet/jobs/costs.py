"""What a run costs in memory, disk and time, estimated from the size of its scan alone.

The memory's constants are fitted to the peaks of real runs. The time's are of one machine, and
serve only until a gradient has been timed.
"""

import math

from torchpet.grid import Grid
from torchpet.kernels.lanes import WIDTH
from torchpet.sampling.engine import Engine
from torchpet.sampling.forecast import GRADIENTS_PER_STEP, usual_steps
from torchpet.scan.workload import Workload

PROGRAM_BYTES = 4.5e8  # of Python, PyTorch and the kernels, which are in memory already

# Batches, each a float32 for every voxel or bin of every chain, that exist at once at the peak.
_IMAGES, _IMAGES_WITH_LABELS, _SINOGRAMS = 70, 260, 8
_BLOCK = 2**20  # bins or events, into about which all but a parallel-beam sinogram is cut
_BYTES_PER_BIN, _BYTES_PER_EVENT = 60, 150  # of the scan, and of the model's own tables

# Seconds of one thread, for a gradient of 16 chains: for each voxel, and for each step of a line.
_PER_VOXEL, _PER_VOXEL_WITH_LABELS, _PER_BIN_STEP, _PER_EVENT_STEP = 2e-7, 4e-6, 5e-10, 1e-8
_WARM_UP_STEPS = 60
_LEAST_SECONDS = 5.0  # of any run, in Python itself


def scan_bytes(work: Workload) -> float:
    return _BYTES_PER_BIN * work.bins + _BYTES_PER_EVENT * work.events


def memory_bytes(work: Workload, chains: int, labelled: bool) -> float:
    """At a run's peak, beyond ``PROGRAM_BYTES``."""
    block = work.bins if work.is_stack else min(work.bins + work.events, _BLOCK)
    images = _IMAGES_WITH_LABELS if labelled else _IMAGES
    values = images * math.prod(work.grid.shape) + _SINOGRAMS * block
    return scan_bytes(work) + 4 * _lanes(chains) * values


def disk_bytes(grid: Grid, engine: Engine) -> float:
    """The draws of a run of the usual length, which are stored twice for a moment."""
    size = 4 * engine.chains * math.prod(grid.shape)
    return 2 * size * min(engine.capacity(size), usual_steps(engine) / (engine.thin or 1))


def seconds(work: Workload, engine: Engine, labelled: bool, threads: int) -> float:
    """Of a run of HMC whose chains mix as they usually do."""
    along_lines = _PER_BIN_STEP * work.bins + _PER_EVENT_STEP * work.events
    per_voxel = _PER_VOXEL_WITH_LABELS if labelled else _PER_VOXEL
    gradient = along_lines * max(work.grid.shape[-2:]) + per_voxel * math.prod(work.grid.shape)
    steps = _WARM_UP_STEPS + usual_steps(engine)
    gradients = _lanes(engine.chains) / WIDTH * GRADIENTS_PER_STEP * steps
    return _LEAST_SECONDS + gradient * gradients / threads


def _lanes(chains: int) -> int:
    """The chains that the kernels carry."""
    return -(-chains // WIDTH) * WIDTH
