"""The size of a scan, which a reader announces before its long steps so that a run can plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from torchpet.grid.grid import Grid


class Workload(NamedTuple):
    """What a scan's cost depends on: its grid, and the ``events`` of a list or else its ``bins``.

    ``tof`` is whether it has time of flight, whose bins count among the ``bins``. A stack of 2-D
    sinograms has a plane of the grid for each, so its planes cannot be made thicker.
    """

    grid: Grid
    events: int = 0
    bins: int = 0
    tof: bool = False
    is_stack: bool = False


_listener: ContextVar[Callable[[Workload], None] | None] = ContextVar("listener", default=None)


def announce(grid: Grid, *, events: int = 0, bins: int = 0, tof: bool = False) -> None:
    """Say what is about to be read. Estimates will do. A run that cannot fit is refused here."""
    if listener := _listener.get():
        listener(Workload(grid, int(events), int(bins), tof))


@contextmanager
def listening(listener: Callable[[Workload], None]) -> Iterator[None]:
    """Call ``listener`` with whatever is announced in this block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
