"""What a run needs of the machine: threads, a device and disk."""

import math
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numba
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.kernels.threads import ready
from torchpet.sampling.engine import FEWEST_DRAWS, Engine, draws_that_fit, lack_of_room
from torchpet.scan import Scan
from torchpet.scan.workload import Workload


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


def free_disk(folder: Path) -> int:
    """The bytes that are free where a folder is, or will be."""
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def check_disk(scan: Scan | Workload, engine: Engine, folder: Path) -> None:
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
    if need > (free := free_disk(folder)):
        raise InputError(
            f"The draws need {need / 1e9:.1f} GB, and the disk has {free / 1e9:.1f} GB. "
            "Lower engine.draws, or leave engine.thin at auto and lower engine.max_gigabytes."
        )
