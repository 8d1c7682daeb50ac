"""Showing that a long read goes on."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from torchpet.ranks.place import readers

_PATIENCE = 3.0  # seconds in which nothing is shown
_PAUSES = (15.0, 0.2)  # between two lines in a log, and between two updates on a terminal

T = TypeVar("T")


def tracked(items: Sequence[T], doing: str) -> Iterator[T]:
    """The items, with the share that is done on standard error once that takes a while."""
    if readers().rank:  # rank 0 speaks for all
        yield from items
        return
    terminal, due, shown = sys.stderr.isatty(), time.monotonic() + _PATIENCE, False
    try:
        for done, item in enumerate(items):
            if time.monotonic() > due:
                end = "\r" if terminal else "\n"
                print(f"{doing}: {done / len(items):.0%}", end=end, file=sys.stderr, flush=True)
                due, shown = time.monotonic() + _PAUSES[terminal], True
            yield item
    finally:
        if shown and terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)
