"""Sharing a machine's cores among the jobs of a sweep."""

import itertools
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from omegaconf import DictConfig

from torchpet.locks import Taken, lock


def allotted() -> int | None:
    """The cores that Slurm gave this job, which may be fewer than it can see."""
    count = os.getenv("SLURM_CPUS_PER_TASK") or os.getenv("SLURM_CPUS_ON_NODE") or ""
    return min(int(count), _usable()) if count.isdigit() else None


def asked() -> int | None:
    """The threads that ``OMP_NUM_THREADS`` asks for."""
    count = os.getenv("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return (int(count) or None) if count.isdigit() else None


def alone() -> int | None:
    """The threads of a job that shares with none, or None for PyTorch's choice."""
    cores = allotted()
    return cores and min(cores, asked() or cores)


def is_local(launcher: DictConfig) -> bool:
    """Whether it is submitit's for this machine."""
    return launcher._target_.endswith(".LocalLauncher")


@dataclass(frozen=True)
class Sharing:
    """Made where the sweep starts, since joblib sets ``OMP_NUM_THREADS`` in its workers."""

    folder: Path
    jobs: int | None
    most: int | None = field(default_factory=asked)

    def plan(self, launcher: DictConfig, threads: int | None) -> tuple[int, int] | None:
        """A job's threads and how many such jobs fit, if the launcher runs several here."""
        cores = allotted() or _usable()
        if launcher._target_.endswith(".JoblibLauncher"):
            workers = launcher.n_jobs if launcher.n_jobs > 0 else cores + 1 + launcher.n_jobs
            at_once = max(1, min(workers, self.jobs or workers))
        elif is_local(launcher):
            at_once, threads = self.jobs or cores, threads or launcher.cpus_per_task
        else:
            return None
        threads = threads or max(1, min(cores // at_once, self.most or cores))
        return threads, max(1, cores // threads)

    @contextmanager
    def share(self, launcher: DictConfig, threads: int | None) -> Iterator[int | None]:
        """Yield a job's threads, or None for PyTorch's choice, once there are cores for them."""
        if plan := self.plan(launcher, threads):
            with _turn(self.folder / ".turns", plan[1]):
                yield plan[0]
        else:
            yield allotted() if launcher.get("cpus_per_task") else alone()


def _usable() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


@contextmanager
def _turn(folder: Path, places: int) -> Iterator[None]:
    """Wait for one of some places. The system frees that of a job that dies."""
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        for place in itertools.cycle(range(places)):
            with suppress(Taken):
                stack.enter_context(lock(folder / str(place)))
                break
            time.sleep(0.2 / places)
        yield
