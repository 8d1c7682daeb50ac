"""Gathering a list's events in memory: all of them, or one rank's shard."""

from collections.abc import Iterable, Iterator

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_events
from torchpet.physics.events import EventPiece, EventSource, Selection, joined
from torchpet.ranks.place import Readers

_CHECKED_EVERY = 2**18  # events, since asking for the free memory takes longer than a short piece


def shard(pieces: Iterable[EventPiece], rank: int, ranks: int) -> Iterator[EventPiece]:
    """Of N ranks, rank r gets every Nth prompt from the rth on, and likewise of the delayeds."""
    passed = [0, 0]
    for piece in pieces:
        own = np.zeros(len(piece.delayed), bool)
        for kind in (0, 1):
            places = np.flatnonzero(piece.delayed == kind)
            own[places[(rank - passed[kind]) % ranks :: ranks]] = True
            passed[kind] += len(places)
        yield piece.where(own)


def gathered(
    source: EventSource, selection: Selection, ranks: Readers, unused: Iterable[str] = ()
) -> EventPiece:
    """This rank's chosen events as one piece, without its ``unused`` columns.

    A list that would not fit in memory is refused as soon as that is known.
    """

    def check_room() -> None:
        check_events(selection.chosen_events // ranks.size)
        if selection.window is None:
            try:
                check_events(source.length // ranks.size)
            except InputError as error:
                raise InputError(f"to judge by its size, {error}") from None

    check_room()
    pieces, kept, checked = source.pieces(selection), [], 0
    for piece in pieces if ranks.size == 1 else shard(pieces, ranks.rank, ranks.size):
        kept.append(piece._replace(**dict.fromkeys(unused)))  # type: ignore[arg-type]
        if selection.chosen_events >= checked + _CHECKED_EVERY:
            checked = selection.chosen_events
            check_room()
    if not selection.events:
        raise InputError("it has no events. Copy or export it again.")
    check_events(selection.chosen_events // ranks.size)
    return joined(kept)
