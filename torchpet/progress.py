"""What the process is busy with, so that a long step can be shown to go on.

Code names its work with ``doing`` or ``tracked``. A display, if there is one, reads that name from
a thread of its own (``heartbeat``), so no step has to interrupt itself to report.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from torchpet.ranks.place import readers

_BEAT = 0.25  # seconds
_PATIENCE = 3.0  # seconds in which ``tracked`` shows nothing by itself
_PAUSES = (8.0, 0.2)  # between two lines in a log, and between two updates on a terminal

T = TypeVar("T")


@dataclass(eq=False)
class Activity:
    """A piece of work, with the fraction of it that is ``done`` if that is known."""

    name: str
    done: float | None = None
    began: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        return self.name if self.done is None else f"{self.name}: {self.done:.0%}"


_activities: list[Activity] = []
_displays: list[Callable[[str], None]] = []


@contextmanager
def doing(name: str) -> Iterator[Activity]:
    """Name the work of a block, as in "Finding the sensitivity"."""
    _activities.append(activity := Activity(name))
    try:
        yield activity
    finally:
        _activities.remove(activity)


def current(lasting: float = 0.0) -> Activity | None:
    """The innermost activity that began at least ``lasting`` seconds ago."""
    latest = time.monotonic() - lasting
    return next((one for one in _activities[::-1] if one.began <= latest), None)


def tracked(items: Sequence[T], name: str) -> Iterator[T]:
    """The items, as an activity. With no display, a long one is shown on standard error."""
    speaks = not _displays and not readers().rank  # rank 0 speaks for all
    terminal, due, shown = sys.stderr.isatty(), time.monotonic() + _PATIENCE, False
    try:
        with doing(name) as activity:
            for done, item in enumerate(items):
                activity.done = done / len(items)
                if speaks and time.monotonic() > due:
                    print(activity, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
                    due, shown = time.monotonic() + _PAUSES[terminal], True
                yield item
    finally:
        if shown and terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def say(text: str) -> None:
    """Tell the user something at once, if a display is open."""
    for show in _displays[-1:]:
        show(text)


def duration(seconds: float) -> str:
    """An estimate of a time, in words."""
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


@contextmanager
def heartbeat(beat: Callable[[], None], show: Callable[[str], None]) -> Iterator[None]:
    """Open a display: a thread calls ``beat`` a few times a second, and ``say`` calls ``show``."""
    ended = threading.Event()

    def keep_beating() -> None:
        while not ended.wait(_BEAT):
            beat()

    thread = threading.Thread(target=keep_beating, name="heartbeat", daemon=True)
    _displays.append(show)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        _displays.remove(show)
        thread.join()
