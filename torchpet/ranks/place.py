"""Where this process stands among the ranks. This does not import PyTorch."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError

_TORCHRUN = ("RANK", "WORLD_SIZE", "LOCAL_RANK")
_SRUN = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID")
_FIRST_PORT, _PORTS = 20000, 10000  # below those that Linux hands out by itself


class Place(NamedTuple):
    rank: int
    size: int
    local: int  # among the ranks of this machine


def place() -> Place:
    """From torchrun's variables, or else from srun's. With neither, the process is alone."""
    for names in (_TORCHRUN, _SRUN):
        if names[0] in os.environ and names[1] in os.environ:
            words = [os.getenv(name, "0") for name in names]
            if not all(map(str.isdecimal, words)) or int(words[0]) >= int(words[1]):
                raise InputError(
                    f"{names[0]}={words[0]} and {names[1]}={words[1]} name no rank. "
                    "Start the ranks with torchrun or srun."
                )
            return Place(*map(int, words))
    return Place(0, 1, 0)


def meeting_point() -> tuple[str, int]:
    """Rank 0's host and port. Under Slurm they default to the first node, and a port by the job."""
    host, port = os.getenv("MASTER_ADDR"), os.getenv("MASTER_PORT")
    if not host and (nodes := os.getenv("SLURM_STEP_NODELIST")):
        host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]
    if not port and (job := os.getenv("SLURM_JOB_ID", "")).isdecimal():
        step = os.getenv("SLURM_STEP_ID", "")
        port = str(_FIRST_PORT + (97 * int(job) + (int(step) if step.isdecimal() else 0)) % _PORTS)
    if not host or not port or not port.isdecimal():
        raise InputError("The ranks cannot find each other. Set MASTER_ADDR and MASTER_PORT.")
    return host, int(port)


class Readers:
    """Those who read a list together, as its reader sees them. This one reads alone."""

    rank, size = 0, 1

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Over the ranks, for all of them."""
        return values

    def total(self, value: float) -> float:
        return self.sum(np.array([value], float)).item()

    def stacked(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows, for all of them."""
        return rows


_READERS: ContextVar[Readers | None] = ContextVar("readers", default=None)


def readers() -> Readers:
    return _READERS.get() or Readers()


@contextmanager
def reading_among(group: Readers) -> Iterator[None]:
    """Within this, a list's reader keeps only this rank's shard."""
    token = _READERS.set(group)
    try:
        yield
    finally:
        _READERS.reset(token)
