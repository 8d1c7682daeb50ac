"""Rank 0's side of the requests."""

import itertools
import weakref
from typing import Any

from torchpet.errors import InputError
from torchpet.ranks.group import Group


class Leader:
    """Sends requests, and numbers the things that the other ranks keep for it."""

    #: That of the ``on_ranks`` which this process is within, if any.
    current: "Leader | None" = None

    def __init__(self, group: Group) -> None:
        self.group, self._numbers = group, itertools.count()
        self._dropped: list[int] = []

    def __deepcopy__(self, memo: object) -> "Leader":
        return self

    def number(self, owner: object) -> int:
        """The other ranks keep what has this number for as long as its ``owner`` lives."""
        number = next(self._numbers)
        weakref.finalize(owner, self._dropped.append, number)
        return number

    def ask(self, request: str, /, **arguments: Any) -> None:
        if Leader.current is not self:
            raise InputError(
                "This scan is one rank's shard of a list, and the other ranks have ended. "
                "Read it again, or open its run with torchpet.load."
            )
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        self.group.send({"request": request, "arguments": arguments, "dropped": dropped})
