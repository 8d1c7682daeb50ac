"""Saying what a run will take before its long steps, and refusing one that cannot fit."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from torchpet.errors import InputError
from torchpet.errors.limits import free_memory, show_shape
from torchpet.grid import Grid
from torchpet.jobs import costs, machine
from torchpet.kernels.lanes import WIDTH
from torchpet.progress import duration, say
from torchpet.ranks.place import readers
from torchpet.scan import Scan
from torchpet.scan.workload import Workload, listening

_LONG = 30.0  # seconds. A shorter run speaks once it begins, so that a refusal stands alone
_SPARE = 0.9  # of the free memory, for a suggested grid, whose sides will be rounded up
_in_force: ContextVar["Plan | None"] = ContextVar("plan", default=None)


class Plan:
    """What a run of these ``parts`` needs. It is told once, as soon as the scan's size is known.

    A run that is begun already in its ``folder`` is only checked.
    """

    def __init__(self, parts: Mapping[str, Any], threads: int, folder: Path | None = None) -> None:
        self._engine, self._threads = parts["engine"], threads
        self._labelled = getattr(parts.get("anatomy"), "label_image", None) is not None
        self._words: str | None = None
        self._folder = folder
        self._is_new = folder is None or not (folder / "settings.json").exists()
        self._is_told = not self._is_new

    def expect(self, work: Workload) -> None:
        """Check a scan that a reader is about to make."""
        self._check(work._replace(events=work.events // readers().size), is_read=False)
        if self._folder and self._is_new and self._engine.draws:
            machine.check_disk(work, self._engine, self._folder)

    def check(self, scan: Scan) -> None:
        """Check a scan that is in memory, and the disk of the run's folder."""
        self._check(workload_of(scan), is_read=True)
        if self._folder:
            machine.check_disk(scan, self._engine, self._folder)

    def tell(self) -> None:
        if self._words and not self._is_told:
            say(self._words)
            self._is_told = True

    def _check(self, work: Workload, is_read: bool) -> None:
        # What has been read is no longer free, but is part of the need.
        free = free_memory() + is_read * costs.scan_bytes(work)
        if (need := self._memory(work)) > free:
            raise InputError(
                f"This run needs about {_size(need)} of memory for {self._subject(work)}, and "
                f"{_size(free)} is free. {self._remedy(work, _SPARE * free)}"
            )
        seconds = costs.seconds(work, self._engine, self._labelled, self._threads)
        disk = costs.disk_bytes(work.grid, self._engine)
        self._words = (
            f"Plan: {self._engine.chains} chains for {self._subject(work)}. Expect about "
            f"{_size(need + costs.PROGRAM_BYTES)} of memory, {_size(disk)} of disk for the draws, "
            f"and roughly {duration(seconds)} on {self._threads} thread{'s' * (self._threads > 1)}."
        )
        if self._folder and self._is_new and disk > (room := machine.free_disk(self._folder)):
            self._lack_of_disk(work.grid, room)
        if seconds > _LONG:
            self.tell()

    def _lack_of_disk(self, grid: Grid, room: int) -> None:
        """Refuse a run that is to converge, if not even independent draws would fit."""
        engine, words = self._engine, f"The disk has only {_size(room)} free"
        least = 4 * math.prod(grid.shape) * engine.target_ess
        if least > room and not engine.draws and not engine.max_seconds:
            raise InputError(
                f"{words}, and an ESS of {engine.target_ess:g} takes at least {_size(least)} of "
                "draws. Make room, or give another folder or a coarser grid."
            )
        self._words = f"{self._words} {words}: make room, or the run may stop and need resuming."

    def _memory(self, work: Workload) -> float:
        return costs.memory_bytes(work, self._engine.chains, self._labelled)

    def _subject(self, work: Workload) -> str:
        grid = work.grid
        data = f"a list of {work.events:,} events" if work.events else f"{work.bins:,} bins"
        spacing = " x ".join(f"{h:.3g}" for h in grid.spacing)
        return (
            f"{data}{' with time of flight' * work.tof} on a grid of {show_shape(grid.shape)} "
            f"(spacing {spacing}){', with labels' * self._labelled}"
        )

    def _remedy(self, work: Workload, room: float) -> str:
        """The finest grid that fits, over the same field of view."""
        grid, others = work.grid, ""
        if self._engine.chains > WIDTH:
            others = f" Or lower engine.chains to {WIDTH}."
        size = grid.pixel_size
        while size < max(grid.shape[-2:]) * grid.pixel_size / 8:
            size = float(f"{1.06 * size:.2g}")
            spacing = grid.plane_spacing if work.is_stack else max(size, grid.plane_spacing)
            coarser = _respaced(grid, size, spacing)
            if self._memory(work._replace(grid=coarser)) <= room:
                keys = f"data.pixel_size={size:g} data.image_size=[{_listed(coarser.shape[-2:])}]"
                if len(grid.shape) == 3 and spacing != grid.plane_spacing:
                    keys += f" data.plane_spacing={spacing:g} data.image_planes={coarser.shape[0]}"
                return f"A grid of {show_shape(coarser.shape)} would fit: give {keys}.{others}"
        part = "a part of the list, with data.time" if work.events else "fewer planes or bins"
        return f"No coarser grid would help. Take {part}, or a machine with more memory.{others}"


@contextmanager
def planning(parts: Mapping[str, Any], threads: int, folder: Path | None = None) -> Iterator[Plan]:
    """The plan of the run in this block, which hears readers' announcements.

    The command opens one before it reads the scan, and ``reconstruct`` then shares that.
    """
    plan = _in_force.get() or Plan(parts, threads, folder)
    token = _in_force.set(plan)
    try:
        with listening(plan.expect):
            yield plan
    finally:
        _in_force.reset(token)


def workload_of(scan: Scan) -> Workload:
    size, tof = scan.counts.size, getattr(scan.geometry, "tof_fwhm", None) is not None
    if scan.fit_layout == "pools":
        return Workload(scan.grid, events=size, tof=tof)
    return Workload(scan.grid, bins=size, tof=tof, is_stack=scan.fit_layout == "sinogram")


def _respaced(grid: Grid, pixel_size: float, plane_spacing: float) -> Grid:
    steps = (plane_spacing, pixel_size, pixel_size)[-len(grid.shape) :]
    sides = zip(grid.shape, grid.spacing, steps, strict=True)
    shape = tuple(math.ceil(n * old / new - 1e-3) for n, old, new in sides)
    return Grid(shape, pixel_size, plane_spacing)


def _listed(numbers: tuple[int, ...]) -> str:
    return ",".join(map(str, numbers))


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e8 else f"{math.ceil(count / 1e6)} MB"
