"""A list's raw events, as a source that is walked in pieces so that it need not fit in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchpet.errors import InputError
from torchpet.scan.geometry import ranges


class EventPiece(NamedTuple):
    """Some events in the list's order, under the event file's names.

    ``rows`` is each one's place among all events of the list, and among its prompts. That finds
    its value in an array from other software.
    """

    pairs: np.ndarray
    delayed: np.ndarray
    time: np.ndarray | None = None
    tof: np.ndarray | None = None
    rows: np.ndarray | None = None

    def where(self, kept: np.ndarray | slice) -> "EventPiece":
        return EventPiece._make(None if column is None else column[kept] for column in self)


def joined(pieces: Sequence[EventPiece]) -> EventPiece:
    if not pieces:
        return EventPiece(np.zeros((0, 2), np.int32), np.zeros(0, bool))
    columns = zip(*pieces, strict=True)
    return EventPiece._make(None if x[0] is None else np.concatenate(x) for x in columns)


class Selection:
    """One pass over a list, which keeps the events from ``window[0]`` up to ``window[1]`` seconds.

    It counts the ``events`` and ``prompts`` that went by, and how many of each were chosen.
    A source that can cut only between blocks narrows or widens ``window`` as the pass ends, and
    says so in ``notes``. A pass that needs no ``rows`` is quicker without them.
    """

    def __init__(self, window: np.ndarray | None = None, with_rows: bool = True) -> None:
        self.window, self._with_rows = window, with_rows
        self.events = self.prompts = self.chosen_events = self.chosen_prompts = 0
        self.notes: list[str] = []

    def includes(self, time: np.ndarray, last: float = math.inf) -> np.ndarray:
        """A window that reaches the list's ``last`` moment includes it."""
        if self.window is None:
            return np.ones(len(time), bool)
        end = min(last, float(self.window[1]))
        return (time >= self.window[0]) & ((time < end) | (end == last))

    def choose(
        self, time: np.ndarray | None, delayed: np.ndarray, last: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Which of the next events to keep, and their ``rows``. All must pass here, in order."""
        if time is None and self.window is not None:
            raise InputError("its events have no time. Leave out data.time.")
        chosen = np.ones(len(delayed), bool) if time is None else self.includes(time, last)
        rows = None
        if self._with_rows:
            places = np.flatnonzero(chosen)
            among_prompts = np.cumsum(~delayed)[places] - 1
            rows = np.column_stack([self.events + places, self.prompts + among_prompts])
        self.events += len(delayed)
        self.prompts += int(np.count_nonzero(~delayed))
        self.chosen_events += int(np.count_nonzero(chosen))
        self.chosen_prompts += int(np.count_nonzero(chosen & ~delayed))
        return chosen, rows


class EventSource(Protocol):
    """A list that can be walked any number of times.

    A format with no index knows ``span`` only after a pass, and estimates ``length`` during one.
    """

    @property
    def span(self) -> tuple[float, float] | None:
        """The seconds at which the recording began and ended, or None if it has no clock."""

    @property
    def length(self) -> int:
        """About how many events the whole list has."""

    def pieces(self, selection: Selection) -> Iterator[EventPiece]:
        """The chosen events, checked against the scanner."""


@dataclass
class EventsInMemory:
    """The source of a list that is held whole, as a simulated one is."""

    whole: EventPiece
    span: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        self.length = len(self.whole.pairs)

    def pieces(self, selection: Selection) -> Iterator[EventPiece]:
        for part in ranges((self.length,)):
            piece = EventPiece._make(None if x is None else x[part] for x in self.whole)
            yield chosen_of(piece, selection, self.span)


def chosen_of(
    piece: EventPiece, selection: Selection, span: tuple[float, float] | None
) -> EventPiece:
    """The chosen events of a list's next piece, where an event may lie at the span's very end."""
    chosen, rows = selection.choose(piece.time, piece.delayed, span[1] if span else math.inf)
    return (piece if chosen.all() else piece.where(chosen))._replace(rows=rows)
