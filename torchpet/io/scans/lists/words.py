"""Lists of fixed-size words, in which ticks of a clock stand between the events."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import parsing
from torchpet.io.progress import tracked
from torchpet.io.scans.lists.recording import Recording

_PIECE = 2**20  # words
_TICKS_PER_SECOND = 1000


class Words(NamedTuple):
    """A format's word, and its fields as functions of an array of words."""

    dtype: str
    is_event: Callable[[np.ndarray], np.ndarray]
    is_delayed: Callable[[np.ndarray], np.ndarray]
    is_tick: Callable[[np.ndarray], np.ndarray]
    clock_bits: int


def count_words(path: Path, start: int, words: Words) -> int:
    size = np.dtype(words.dtype).itemsize
    count, rest = divmod(path.stat().st_size - start, size)
    if count < 1 or rest:
        where = "before its first event" if count < 1 else f"within a word of {size} bytes"
        raise InputError(f"it ends {where}, so it is cut short. Copy it again.")
    return count


def read_words(
    path: Path,
    start: int,
    words: Words,
    pairs_of: Callable[[np.ndarray], np.ndarray],
    recording: Recording,
) -> tuple[float, float] | None:
    """Record the events that follow byte ``start``, and return the seconds that the clock spans.

    An event has the time of the last tick before it, or else that of the first tick.
    """
    count, mask = count_words(path, start, words), 2**words.clock_bits - 1
    recording.expect(count)
    places = range(0, count, _PIECE)

    def piece_at(place: int) -> np.ndarray:
        with parsing(path, "a list of events"):
            offset = start + place * np.dtype(words.dtype).itemsize
            return np.fromfile(path, words.dtype, min(_PIECE, count - place), offset=offset)

    ticks = (piece[words.is_tick(piece)] for piece in map(piece_at, places))
    first = next((int(found[0]) & mask for found in ticks if len(found)), None)
    now = first or 0
    for place in tracked(places, "Reading the list"):
        piece = piece_at(place)
        is_tick, is_event = words.is_tick(piece), words.is_event(piece)
        clock = np.concatenate([[now], (piece[is_tick] & mask).astype(np.int64)])
        if len(back := np.flatnonzero(np.diff(clock) < 0)):
            raise InputError(
                f"its clock runs back from {clock[back[0]]:,} to {clock[back[0] + 1]:,} ms, so it "
                "is damaged, or is several lists joined. Copy it again."
            )
        now, events = int(clock[-1]), piece[is_event]
        time = (clock / _TICKS_PER_SECOND)[np.cumsum(is_tick, dtype=np.int32)[is_event]]
        delayed = words.is_delayed(events)
        if (chosen := recording.choose(time, delayed)).any():
            pairs = pairs_of(events[chosen])
            recording.keep(pairs=pairs, delayed=delayed[chosen], time=time[chosen])
    return None if first is None else (first / _TICKS_PER_SECOND, (now + 1) / _TICKS_PER_SECOND)
