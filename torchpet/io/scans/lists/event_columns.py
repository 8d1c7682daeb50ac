"""The events of an event file, which go by in pieces."""

import itertools
from collections.abc import Iterator

import numpy as np

from torchpet.errors import InputError, number
from torchpet.errors.limits import show_shape
from torchpet.io.arrays import Arrays
from torchpet.io.scans.lists.columns import Column, column_of
from torchpet.physics.events import EventPiece, Selection, chosen_of
from torchpet.progress import tracked
from torchpet.scan.events import checked_pairs


class EventColumns:
    """An ``EventSource``. Without a ``duration``, it spans from its first event to its last."""

    def __init__(self, arrays: Arrays, crystals: int, duration: float | None) -> None:
        self._crystals, self._pairs = crystals, Column(arrays, "pairs")
        if self._pairs.shape[1:] != (2,):
            raise InputError(
                f"pairs is {show_shape(self._pairs.shape)}. Give a row of two crystals for each "
                "event."
            )
        self.length = len(self._pairs)
        if not self.length:
            raise InputError("it has no events.")
        self._others = {name: column_of(arrays, name) for name in ("delayed", "time", "tof")}
        for name, column in self._others.items():
            if column is not None and column.shape != (self.length,):
                raise InputError(
                    f"{name} is {show_shape(column.shape)}, but there are {self.length:,} events. "
                    "Give one number for each."
                )
        self.span = _span(self._others["time"], duration)

    def pieces(self, selection: Selection) -> Iterator[EventPiece]:
        columns = (itertools.repeat(None) if x is None else x for x in self._others.values())
        steps = tracked(self._pairs.starts, "Reading the list")
        for _, pairs, delayed, time, tof in zip(steps, self._pairs, *columns, strict=False):
            pairs = checked_pairs(pairs, self._crystals, first=selection.events)
            flags = np.zeros(len(pairs), bool) if delayed is None else _flags(delayed)
            piece = EventPiece(pairs, flags, time, None if tof is None else _numbers("tof", tof))
            yield chosen_of(piece, selection, self.span)


def _numbers(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} does not hold numbers. Give one number for each event.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has NaN or infinite values. Leave those events out.")
    return values


def _flags(delayed: np.ndarray) -> np.ndarray:
    if delayed.dtype != bool and not np.isin(_numbers("delayed", delayed), (0, 1)).all():
        raise InputError("delayed must be 1 for a delayed coincidence and 0 for a prompt.")
    return delayed != 0


def _span(time: Column | None, duration: float | None) -> tuple[float, float] | None:
    if duration is not None:
        duration = number("duration", duration, above=0)
    if time is None:
        return None if duration is None else (0.0, duration)
    ends = np.array([(_numbers("time", piece).min(), piece.max()) for piece in time])
    if duration is None:
        return float(ends.min()), float(ends.max())
    if ends.min() < 0 or ends.max() > duration:
        raise InputError(
            f"its times run from {ends.min():g} to {ends.max():g}, but its duration is "
            f"{duration:g}. Give both in seconds, and count the time from the scan's start."
        )
    return 0.0, duration
