"""Lists of fixed-size words, in which ticks of a clock stand between the events."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import naming, parsing
from torchpet.physics.events import EventPiece, Selection
from torchpet.progress import tracked

_PIECE = 2**20  # words
_TICKS_PER_SECOND = 1000


class Words(NamedTuple):
    """A format's word, and its fields as functions of an array of words."""

    dtype: str
    is_event: Callable[[np.ndarray], np.ndarray]
    is_delayed: Callable[[np.ndarray], np.ndarray]
    is_tick: Callable[[np.ndarray], np.ndarray]
    clock_bits: int


class TagListener(Protocol):
    """Hears the words that are neither events nor ticks, with their times, during a pass."""

    def begin(self) -> None: ...

    def add(self, tags: np.ndarray, time: np.ndarray) -> None: ...

    def finish(self, window: np.ndarray | None) -> None: ...


def count_words(path: Path, start: int, words: Words) -> int:
    size = np.dtype(words.dtype).itemsize
    count, rest = divmod(path.stat().st_size - start, size)
    if count < 1 or rest:
        where = "before its first event" if count < 1 else f"within a word of {size} bytes"
        raise InputError(f"it ends {where}, so it is cut short. Copy it again.")
    return count


class WordEvents:
    """An ``EventSource`` of the words that follow byte ``start``.

    An event has the time of the last tick before it, or else that of the first tick.
    """

    def __init__(
        self, path: Path, start: int, words: Words, pairs_of: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._path, self._start, self._words, self._pairs_of = path, start, words, pairs_of
        self.listener: TagListener | None = None
        self.length = count_words(path, start, words)
        places = range(0, self.length, _PIECE)
        self._first, last = self._tick(places, 0), self._tick(places[::-1], -1)
        self.span: tuple[float, float] | None = None
        if self._first is not None and last is not None:
            self.span = self._first / _TICKS_PER_SECOND, (last + 1) / _TICKS_PER_SECOND

    def pieces(self, selection: Selection) -> Iterator[EventPiece]:
        words, now = self._words, self._first or 0
        if listener := self.listener:
            listener.begin()
        for place in tracked(range(0, self.length, _PIECE), "Reading the list"):
            with naming(self._path):
                piece = self._read(place)
                is_tick, is_event = words.is_tick(piece), words.is_event(piece)
                clock = _running(np.concatenate([[now], self._clock(piece[is_tick])]))
                now, events = int(clock[-1]), piece[is_event]
                seconds, ticks = clock / _TICKS_PER_SECOND, np.cumsum(is_tick, dtype=np.int32)
                time = seconds[ticks[is_event]]
                if listener:
                    tags = np.flatnonzero(~(is_tick | is_event))
                    listener.add(piece[tags], seconds[ticks[tags]])
                delayed, has_clock = words.is_delayed(events), self.span is not None
                chosen, rows = selection.choose(time if has_clock else None, delayed)
                if not chosen.any():
                    continue
                pairs = self._pairs_of(events[chosen])
            yield EventPiece(pairs, delayed[chosen], time[chosen] if has_clock else None, rows=rows)
        if listener:
            listener.finish(selection.window)

    def _read(self, place: int) -> np.ndarray:
        dtype, count = np.dtype(self._words.dtype), min(_PIECE, self.length - place)
        offset = self._start + place * dtype.itemsize
        with parsing(self._path, "a list of events"):
            return np.fromfile(self._path, dtype, count, offset=offset)

    def _clock(self, ticks: np.ndarray) -> np.ndarray:
        return (ticks & 2**self._words.clock_bits - 1).astype(np.int64)

    def _tick(self, places: Sequence[int], which: int) -> int | None:
        """The clock at the first or last tick of the first of these pieces that has any."""
        ticks = (piece[self._words.is_tick(piece)] for piece in map(self._read, places))
        return next((int(self._clock(found)[which]) for found in ticks if len(found)), None)


def _running(clock: np.ndarray) -> np.ndarray:
    if len(back := np.flatnonzero(np.diff(clock) < 0)):
        raise InputError(
            f"its clock runs back from {clock[back[0]]:,} to {clock[back[0] + 1]:,} ms, so it "
            "is damaged, or is several lists joined. Copy it again."
        )
    return clock
