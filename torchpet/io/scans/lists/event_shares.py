"""Finding one rank's events in an event file, which goes by in pieces."""

import itertools
import math
from dataclasses import replace

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_events
from torchpet.io.arrays import Arrays
from torchpet.io.scans.lists.columns import Column, Dealer
from torchpet.io.scans.lists.frames import window_of, within
from torchpet.io.scans.options import Options
from torchpet.ranks.place import Readers

_PER_EVENT = ("pairs", "delayed", "time", "tof")


class EventShare:
    """``arrays`` is the file as if it had only this rank's events of the frame.

    ``times`` are the first and the last of the whole file.
    """

    def __init__(
        self, arrays: Arrays, options: Options, duration: float | None, group: Readers
    ) -> None:
        self._whole, self._events = arrays, len(Column(arrays, "pairs"))
        self._given = {"factors", "background", str(options.factors), str(options.background)}
        self.arrays = replace(arrays, load=self._load)
        if options.time is None:
            check_events(self._events // group.size)
        time, delayed = self._column("time"), self._column("delayed")
        self.times = None
        if time is not None:
            ends = np.array([(piece.min(), piece.max()) for piece in time])
            if ends.dtype.kind not in "biuf" or not np.isfinite(ends).all():
                raise InputError("time has NaN or infinite values. Leave those events out.")
            self.times = np.array([ends.min(), ends.max()])
        dealer, self._prompts, start = Dealer(group), 0, 0
        rows, prompt_rows = [np.zeros(0, int)], [np.zeros(0, int)]
        for times, flags in itertools.zip_longest(time or (), delayed or ()):
            is_delayed = np.zeros(len(times), bool) if flags is None else flags != 0
            chosen = np.arange(len(is_delayed))
            if options.time is not None and self.times is not None:
                last = float(self.times[1]) if duration is None else duration
                chosen = chosen[within(times, window_of(options), last)]
            own = chosen[dealer.own(is_delayed[chosen])]
            places = self._prompts + np.cumsum(~is_delayed) - 1
            rows.append(start + own)
            prompt_rows.append(places[own[~is_delayed[own]]])
            start, self._prompts = start + len(is_delayed), int(places[-1]) + 1
            check_events(sum(map(len, rows)))
        if time is None and delayed is None:
            rows.append(np.arange(group.rank, self._events, group.size))
            self._prompts = self._events
        self._rows, self._prompt_rows = np.concatenate(rows), np.concatenate(prompt_rows)
        if not len(self._rows):
            raise InputError(
                f"it has too few events for {group.size} ranks. Check data.time, or use fewer."
            )

    def of(self, name: str, values: np.ndarray) -> np.ndarray:
        """The share of an array from another file."""
        return values.ravel()[self._rows_of(name, values.size)]

    def _rows_of(self, name: str, size: int) -> np.ndarray:
        if size == self._events:
            return self._rows
        if size == self._prompts and name not in _PER_EVENT:
            return self._prompt_rows
        raise InputError(
            f"{name} has {size:,} values, but the file has {self._events:,} events. "
            "Give one for each."
        )

    def _column(self, name: str) -> Column | None:
        """None if the file has none, or an empty one."""
        if name not in self._whole or not math.prod((column := Column(self._whole, name)).shape):
            return None
        if name in _PER_EVENT and len(column) != self._events:
            self._rows_of(name, len(column))
        return column

    def _load(self, name: str) -> np.ndarray:
        if name in (*_PER_EVENT, *self._given) and (column := self._column(name)) is not None:
            return column.take(self._rows_of(name, len(column)))
        return self._whole.load(name)
