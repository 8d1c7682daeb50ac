"""Joining the ranks for as long as rank 0 has work."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from torchpet.errors import InputError, number
from torchpet.errors.ranks import RankLost
from torchpet.jobs.shards.leader import Leader
from torchpet.jobs.shards.server import Server
from torchpet.ranks.group import Group
from torchpet.ranks.place import place

T = TypeVar("T")


def on_ranks(work: Callable[[], T], *, name: str = "", patience: float = 7200.0) -> T | None:
    """Share the scans of ``work`` among the processes that torchrun or srun has started.

    Every rank calls this. Rank 0 calls ``work``, and returns its result. The others compute their
    parts of the data term of each ``reconstruct`` and ``resume`` in it, and return None. In a
    process that is alone, this only calls ``work``. If a rank dies, the others raise ``RankLost``.

    Args:
        work: A function with no arguments.
        name: What the work is. Ranks that give different names are refused.
        patience: The seconds for which a rank waits for another that is silent.
    """
    patience = number("patience", patience, above=0)
    if (here := place()).size == 1 or Leader.current is not None:
        return work()
    with contextlib.closing(Group(here, patience)) as group:
        own = np.frombuffer(name.encode(errors="replace") + b"\0", np.uint8)
        if not np.array_equal(group.stacked(own), np.tile(own, group.size)):
            raise InputError(
                "The ranks were given different commands, so they cannot share a scan. "
                "Give all the same, or run them as separate jobs with --no-ranks."
            )
        if group.rank:
            Server(group).serve()
            return None
        Leader.current = leader = Leader(group)
        try:
            return work()
        finally:
            with contextlib.suppress(RankLost):
                leader.ask("stop")
            Leader.current = None
