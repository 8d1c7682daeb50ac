"""A rank other than 0: it holds its share, and answers requests until it is told to stop."""

import contextlib
import os
import warnings
from typing import Any

import torch
from torch import Tensor

from torchpet.errors import InputError, InputWarning
from torchpet.jobs import machine
from torchpet.jobs.recipe import Recipe
from torchpet.jobs.shared import requests
from torchpet.jobs.side_images import with_images
from torchpet.model.data_term import DataTerm
from torchpet.model.unknowns import Position, Slopes
from torchpet.ranks.group import Group
from torchpet.scan import Scan


class Server:
    """Each request is a method. Scans and data terms are kept under rank 0's numbers for them."""

    def __init__(self, group: Group) -> None:
        self._group, self._threads = group, contextlib.ExitStack()
        self._scans: dict[int, Scan] = {}
        self._terms: dict[int, DataTerm] = {}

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
            self._scans[number] = requests.read(self._group, path, options)

    def _on_deal(self, number: int) -> None:
        with self._group.together():
            self._scans[number] = requests.scan_of(self._group.receive(alone=True))

    def _on_column(self, scan: int, name: str, start: int, stop: int) -> None:
        self._group.send(self._scans[scan].measured()[name][start:stop], to=0)

    def _on_set_up(
        self,
        number: int,
        scan: int,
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
            share, parts = self._scans[scan], {name: made.build(name) for name in made.settings}
            parts = with_images(parts, share.grid, images)[0]
            self._terms[number] = DataTerm(
                share, **parts, device=device, dtype=getattr(torch, dtype), **options
            )
        if device != "cpu":
            self._group.use_gpus()

    def _on_evaluate(
        self, term: int, held: Position, image: Tensor, value: bool, gradient: bool, slopes: Slopes
    ) -> None:
        self._terms[term].unknowns.hold(held)
        image = requests.from_wire(image)
        requests.evaluate(self._group, self._terms[term], image, value, gradient, slopes)

    def _on_sum(self, term: int, held: Position, name: str, images: list[Tensor]) -> None:
        self._terms[term].unknowns.hold(held)
        requests.summed(self._group, self._terms[term], name, [*map(requests.from_wire, images)])
