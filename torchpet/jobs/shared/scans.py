"""Giving each rank its share: a list as it is read, and any other scan from rank 0's whole."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.io.scans import read_scan
from torchpet.io.scans.reading import is_list
from torchpet.jobs.shared import requests
from torchpet.jobs.shared.leader import Leader
from torchpet.jobs.shared.term import SummedTerm
from torchpet.scan import Scan

_BLOCK = 2**20  # events of the whole list that rank 0 gathers at a time


class Shares:
    """The shares of one scan that the other ranks hold. ``own`` is rank 0's, of a whole scan."""

    def __init__(self, leader: Leader, own: Scan | None = None) -> None:
        self._leader, self._own, self.number = leader, own, leader.number(self)

    def __deepcopy__(self, memo: object) -> "Shares":
        return self

    def column(self, name: str, own: np.ndarray) -> Iterator[np.ndarray]:
        group = self._leader.group
        step = max(_BLOCK // group.size, 1)
        for start in range(0, len(own), step):
            self._leader.ask("column", scan=self.number, name=name, start=start, stop=start + step)
            parts = [own[start : start + step]]
            with group.exchange():
                parts += [group.receive(rank, alone=True) for rank in range(1, group.size)]
            block = np.empty((sum(map(len, parts)), *own.shape[1:]), own.dtype)
            for rank, part in enumerate(parts):
                block[rank :: group.size] = part
            yield block

    def data_term(self, scan: Any, *arguments: Any, **options: Any) -> SummedTerm:
        return SummedTerm(self._leader, self.number, self._own, scan, *arguments, **options)


def read_share(path: str | Path, **options: Any) -> Scan:
    """``read_scan``, but that within ``on_ranks`` each rank keeps only its share of a list.

    The scan then has rank 0's events, and stands for the whole list in ``reconstruct``, ``mlem``,
    ``map_estimate`` and ``write_scan``. The options are those of ``read_scan``.
    """
    if (leader := Leader.current) is None or not is_list(path, options):
        return read_scan(path, **options)
    shares = Shares(leader)
    leader.ask("read", number=shares.number, path=path, options=options, folder=os.getcwd())
    with leader.group.together():
        scan = requests.read(leader.group, str(path), options)
    return scan.with_bins(others=shares)


def dealt(scan: Scan) -> Scan:
    """The scan with its ``others``, if there are ranks and it is not shared yet."""
    if (leader := Leader.current) is None or scan.share is not None:
        return scan
    group = leader.group
    shares = Shares(leader, requests.scan_of(requests.share_of(scan, 0, group.size)))
    leader.ask("deal", number=shares.number)
    with group.together():
        for rank in range(1, group.size):
            group.send(requests.share_of(scan, rank, group.size), to=rank)
    return scan.with_bins(others=shares)
