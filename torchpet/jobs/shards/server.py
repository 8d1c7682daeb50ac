"""A rank other than 0: it holds its shard, and answers requests until it is told to stop."""

import contextlib
import os
import warnings
from typing import Any

import torch
from torch import Tensor

from torchpet.errors import InputError, InputWarning
from torchpet.jobs import machine
from torchpet.jobs.recipe import Recipe
from torchpet.jobs.shards import sums
from torchpet.jobs.shards.dealing import scan_in
from torchpet.jobs.shards.sharded_list import read_shard
from torchpet.jobs.side_images import with_images
from torchpet.model.component import cast
from torchpet.model.data.term import LocalData
from torchpet.model.unknowns import Position
from torchpet.ranks.group import Group
from torchpet.scan import Scan


class Server:
    """Each request is a method. Scans and data terms are kept under rank 0's numbers for them."""

    def __init__(self, group: Group) -> None:
        self._group, self._threads = group, contextlib.ExitStack()
        self._scans: dict[int, Scan] = {}
        self._terms: dict[int, LocalData] = {}

    @torch.no_grad()
    def serve(self) -> None:
        """Rank 0 reports all warnings and refusals."""
        with self._threads, warnings.catch_warnings(action="ignore", category=InputWarning):
            while (message := self._group.receive())["request"] != "stop":
                for number in message["dropped"]:
                    self._scans.pop(number, None)
                    self._terms.pop(number, None)
                answer = getattr(self, f"_on_{message['request']}")
                try:
                    answer(**message["arguments"])
                except InputError:
                    if message["request"] not in ("read", "deal", "set_up"):
                        raise

    def _on_read(self, number: int, path: str, options: dict[str, Any], folder: str) -> None:
        with self._group.together(), contextlib.chdir(folder if os.path.isdir(folder) else "."):
            if shard := read_shard(self._group, path, options):
                self._scans[number] = shard[0].as_one_of(self._group.size)

    def _on_deal(self, number: int) -> None:
        with self._group.together():
            self._scans[number] = scan_in(self._group.receive(alone=True))

    def _on_column(self, scan: int, name: str, start: int, stop: int) -> None:
        self._group.send(self._scans[scan].measured()[name][start:stop], to=0)

    def _on_set_up(
        self,
        number: int,
        scan: int,
        is_dealt: bool,
        recipe: list[Any],
        images: dict[str, Any],
        device: str,
        dtype: str,
        threads: int,
        options: dict[str, Any],
    ) -> None:
        self._threads.close()
        self._threads.enter_context(machine.threads(threads))
        with self._group.together(), (made := Recipe(*recipe)).at_home():
            if device == "cuda":
                torch.cuda.set_device(machine.device_named(device := f"cuda:{self._group.local}"))
            shard, parts = self._scans[scan], {name: made.build(name) for name in made.settings}
            options |= with_images(parts, shard.grid, images)[0]
            self._terms[number] = sums.shard_term(
                self._group, shard, is_dealt, device=device, dtype=getattr(torch, dtype), **options
            )
        if device != "cpu":
            self._group.use_gpus()

    def _on_evaluate(self, term: int, dtype: str, image: Tensor, **asked: Any) -> None:
        sums.evaluate(self._group, self._term(term, dtype), sums.from_wire(image), **asked)

    def _on_restrict(self, term: int, dtype: str, support: Tensor) -> None:
        self._term(term, dtype).restrict(support.bool())

    def _on_sum(self, term: int, dtype: str, name: str, at: Position, arrays: list[Tensor]) -> None:
        own = self._term(term, dtype)
        sums.sum_of(self._group, own, name, at, [*map(sums.from_wire, arrays)])

    def _term(self, number: int, dtype: str) -> LocalData:
        """In the precision that rank 0's has now, which an optimiser may have raised."""
        term, wanted = self._terms[number], getattr(torch, dtype)
        counts = term.likelihood.counts
        return term if counts.dtype == wanted else cast(term, counts.device, wanted)
