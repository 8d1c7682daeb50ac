"""What a run needs of the machine: threads, a device, memory and disk."""

import math
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numba
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import free_memory
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.threads import ready
from torchpet.sampling.engine import FEWEST_DRAWS, Engine, draws_that_fit, lack_of_room
from torchpet.scan import Scan

_LIVE_IMAGES, _LIVE_SINOGRAMS = 24, 8  # batches that exist at once in a step, at the most


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give PyTorch and the kernels ``count`` threads."""
    ready()
    before = torch.get_num_threads(), numba.get_num_threads()
    torch.set_num_threads(count)
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        numba.set_num_threads(before[1])


def device_named(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be cpu, cuda or cuda:N; got {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} needs an NVIDIA GPU and a CUDA build of PyTorch, and this machine "
            "lacks one of them. Install that build (see pytorch.org), or use device=cpu."
        )
    return device


def check_memory(scan: Scan, chains: int) -> None:
    lanes = -(-chains // WIDTH) * WIDTH
    bins = max(math.prod(piece.shape) for _, piece in scan.geometry.pieces())
    need = 4 * lanes * (_LIVE_IMAGES * math.prod(scan.grid.shape) + _LIVE_SINOGRAMS * bins)
    if need > (free := free_memory()):
        raise InputError(
            f"This run needs about {need / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            "Take fewer planes, a coarser grid or fewer chains."
        )


def check_disk(scan: Scan, engine: Engine, folder: Path) -> None:
    """Refuse a fixed length whose draws, stored twice for a moment, cannot fit.

    Too small a bound on their size gets a warning, or is refused if it leaves no diagnostics.
    """
    size = 4 * engine.chains * math.prod(scan.grid.shape)
    if lack := lack_of_room(engine, size):
        if draws_that_fit(engine, size) < 2 * FEWEST_DRAWS:
            raise InputError(lack)
        if not engine.draws:
            warnings.warn(lack, InputWarning, stacklevel=3)
    need = 2 * size * min(engine.capacity(size), engine.draws) if engine.draws else 0
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if need > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"The draws need {need / 1e9:.1f} GB, and the disk has {free / 1e9:.1f} GB. "
            "Lower engine.draws, or leave engine.thin at auto and lower engine.max_gigabytes."
        )
