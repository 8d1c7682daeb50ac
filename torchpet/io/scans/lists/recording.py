"""What the readers of scanners' lists share: keeping one frame of a list as it goes by."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_events
from torchpet.grid.grid import Grid, centred_affine
from torchpet.io.scans.lists.columns import Dealer
from torchpet.io.scans.lists.frames import window_of
from torchpet.io.scans.lists.physics import Given, default_grid, scan_of_events, scatter_of
from torchpet.io.scans.options import Options
from torchpet.ranks.place import readers
from torchpet.scan import Scan
from torchpet.scan.scanner import EventList, Scanner

_CHECKED_EVERY = 2**18  # events, since asking for the free memory takes longer than a short piece


class Recording:
    """The events within ``data.time``, and their share of a scatter estimate for the whole file.

    Of several ranks, each keeps only its own of them. ``count`` is that of all.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.count = options, 0
        self.start, self.end = -math.inf, math.inf
        if options.time is not None:
            self.start, self.end = map(float, window_of(options))
        self._group = readers()
        self._dealer = Dealer(self._group)
        self._scatter = scatter_of(options)
        self._chosen: list[np.ndarray] = []
        self._delayed: list[np.ndarray] = []
        self._columns: dict[str, list[np.ndarray]] = {}

    def expect(self, events: int) -> None:
        """Refuse early a file that seems to hold too many events, if all of them are wanted."""
        if self.options.time is None:
            try:
                check_events(events // self._group.size)
            except InputError as error:
                raise InputError(f"to judge by its size, {error}") from None

    def choose(self, time: np.ndarray, delayed: np.ndarray) -> np.ndarray:
        """Which of the next events to keep. All events of the file must pass here, in order."""
        chosen = (time >= self.start) & (time < self.end)
        if self._scatter is not None:
            self._chosen.append(chosen)
            self._delayed.append(delayed)
        return chosen

    def keep(self, **columns: np.ndarray) -> None:
        """Add the chosen events, under the names of an ``EventList``."""
        before, self.count = self.count, self.count + len(columns["pairs"])
        if self.count // _CHECKED_EVERY > before // _CHECKED_EVERY:
            check_events(self.count // self._group.size)
        if self._group.size > 1:
            own = self._dealer.own(columns["delayed"])
            columns = {name: values[own] for name, values in columns.items()}
        for name, values in columns.items():
            self._columns.setdefault(name, []).append(values)

    def events(
        self, scanner: Scanner, span: tuple[float, float] | None, **stated: Any
    ) -> EventList:
        """``span`` is the whole file's, or None if it has no clock."""
        if self.options.time is not None and span is None:
            raise InputError("its events have no time. Leave out data.time.")
        if self.options.time is not None and span is not None and not self.count:
            raise InputError(
                f"it has no events from {self.start:g} to {self.end:g} s, which data.time asks "
                f"for. The list runs from {span[0]:g} to {span[1]:g} s."
            )
        if not self.count:
            raise InputError("it has no events. Copy or export it again.")
        if span is None:
            del self._columns["time"]
        columns = {name: np.concatenate(self._columns.pop(name)) for name in [*self._columns]}
        fields: dict[str, Any] = columns | stated
        return EventList(scanner, span=span, per_second=True, **fields)

    def scan(self, events: EventList) -> Scan:
        scatter = self._scatter
        if scatter is not None:
            chosen, delayed = np.concatenate(self._chosen), np.concatenate(self._delayed)
            if scatter.size not in (len(chosen), prompts := np.count_nonzero(~delayed)):
                raise InputError(
                    f"data.background has {scatter.size:,} values, but the file has "
                    f"{len(chosen):,} events, of which {prompts:,} are prompts. Give one for each."
                )
            by_event = scatter.size == len(chosen)
            scatter = scatter.ravel()[chosen if by_event else chosen[~delayed]]
            if self._group.size > 1:
                of_prompts = scatter[~delayed[chosen]] if by_event else scatter
                scatter = of_prompts[self._group.rank :: self._group.size]
        return scan_of_events(events, self.options, Given(scatter=scatter))


def opening(path: Path, size: int) -> bytes:
    """A file's first bytes, or none if it cannot be read, which its reader will then report."""
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""


def unit_area(crystals: np.ndarray) -> float:
    """The crystal's area at which two that face each other across a ring have a factor of 1."""
    return 2 * float(np.median(np.hypot(*crystals.T[:2]))) * math.sqrt(2 * math.pi)


def centred(crystals: np.ndarray) -> tuple[np.ndarray, Grid]:
    """Crystals moved along the axis to its middle, and a grid whose affine gives their old axes."""
    middle = np.array([0, 0, (crystals[:, 2].min() + crystals[:, 2].max()) / 2])
    grid = default_grid(Scanner(crystals - middle))
    placement = centred_affine(grid.shape, (-grid.pixel_size, grid.pixel_size, grid.plane_spacing))
    placement[:3, 3] += middle
    return crystals - middle, replace(grid, placement=placement)
