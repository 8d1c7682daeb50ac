"""Whether a list is binned: it is if that makes a gradient much quicker, and if it can be."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchpet.errors import InputError
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.binning.cost import most_events
from torchpet.physics.binning.scan import binned_scan, binning_of
from torchpet.physics.events import EventPiece, EventSource, Selection
from torchpet.physics.frames import exam_of_frame
from torchpet.physics.list_scan import scan_of_events
from torchpet.physics.rings import Unbinnable
from torchpet.ranks.place import Readers
from torchpet.scan import Scan


class HeldWhole(Exception):
    """The list will be binned, so it is not for several ranks to read together."""


def scan_of_acquisition(
    acquisition: Acquisition, window: np.ndarray | None, ranks: Readers, binned: bool | None
) -> Scan:
    """As ``scan_of_events``, but ``binned`` if that is true, or if it is None and bins are quicker.

    The list is read once. Its first events are held until there are enough to decide.
    """
    if binned and _supplied(acquisition):
        raise _refusal("it has factors, a sensitivity or a background for each event")
    if binned is False or _supplied(acquisition):
        scan = scan_of_events(acquisition, selection := Selection(window), ranks)
    else:
        selection = Selection(window, with_rows=False)
        scan = _in_the_quicker_form(acquisition, selection, ranks, binned)
    return scan.with_bins(exam=exam_of_frame(acquisition, selection))


def _in_the_quicker_form(
    acquisition: Acquisition, selection: Selection, ranks: Readers, binned: bool | None
) -> Scan:
    grid = acquisition.grid
    pieces, held = acquisition.events.pieces(selection), []

    def has_more_than(prompts: float) -> bool:
        while selection.chosen_prompts <= prompts and (piece := next(pieces, None)) is not None:
            held.append(piece)
        return selection.chosen_prompts > prompts

    binning = None
    if has_more_than(0 if binned else most_events(grid)):
        try:
            binning = binning_of(acquisition, held[0].tof)
        except Unbinnable as reason:
            if binned:
                raise _refusal(str(reason)) from None
    if binning and not binned:
        kept = most_events(grid, binning.live_bins(), binning.tof is not None)
        binning = binning if has_more_than(kept) else None
    if binning:
        if ranks.size > 1:
            raise HeldWhole
        return binned_scan(acquisition, binning, selection, _released(held, pieces))
    resumed = _Resumed(acquisition.events, _released(held, pieces))
    return scan_of_events(replace(acquisition, events=resumed), selection, ranks)


def _refusal(reason: str) -> InputError:
    return InputError(f"it cannot be binned: {reason}. Leave out data.binned.")


def _supplied(acquisition: Acquisition) -> bool:
    """Values for each event say nothing of the lines without one, which a bin has to sum over."""
    return any(values is not None for values in acquisition.supplied[:4])


def _released(held: list[EventPiece], rest: Iterator[EventPiece]) -> Iterator[EventPiece]:
    """All pieces, with those that were held let go one by one."""
    return itertools.chain((held.pop(0) for _ in range(len(held))), rest)


@dataclass
class _Resumed:
    """An ``EventSource`` for the rest of a pass that has begun."""

    source: EventSource
    rest: Iterator[EventPiece]

    @property
    def span(self) -> tuple[float, float] | None:
        return self.source.span

    @property
    def length(self) -> int:
        return self.source.length

    def pieces(self, selection: Selection) -> Iterator[EventPiece]:
        return self.rest
