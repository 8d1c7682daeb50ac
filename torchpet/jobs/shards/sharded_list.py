"""A list that no rank holds whole: each keeps its shard as the file is read."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.io.scans import read_scan
from torchpet.io.scans.reading import is_list
from torchpet.jobs.shards.leader import Leader
from torchpet.physics.binning.choice import HeldWhole
from torchpet.ranks.group import Group
from torchpet.ranks.place import reading_among
from torchpet.scan import Scan
from torchpet.scan.columns import COLUMNS, StreamedColumn

_BLOCK = 2**20  # events of the whole list that rank 0 gathers at a time


class ListSums(NamedTuple):
    """Over the events of all ranks."""

    events: int
    prompts: float
    has_whole_counts: bool
    pooled: np.ndarray
    by_crystal: np.ndarray


def read_shard(group: Group, path: str, options: Mapping[str, Any]) -> tuple[Scan, ListSums] | None:
    """On every rank at once: its own events with the whole list's sensitivity, and the sums.

    None if the list turns out to be one that is binned.
    """
    try:
        with reading_among(group):
            own = read_scan(path, **options)
    except HeldWhole:
        return None
    totals = np.array([own.counts.size, own.total_prompts(), not own.has_whole_counts()], float)
    events, prompts, fractional = group.sum(totals).tolist()
    pooled, by_crystal = group.sum(own.fitted_counts()), group.sum(own.counts_by_crystal())
    return own, ListSums(int(events), prompts, not fractional, pooled, by_crystal)


class ListShards:
    """Rank 0's handle on the shards of a list. The other ranks keep theirs while it lives."""

    def __init__(self, leader: Leader, path: str | Path, options: Mapping[str, Any]) -> None:
        self.leader, self.number = leader, leader.number(self)
        leader.ask("read", number=self.number, path=path, options=options, folder=os.getcwd())
        with leader.group.together():
            shard = read_shard(leader.group, str(path), options)
        if shard is None:
            raise HeldWhole
        self.own, self.sums = shard

    def __deepcopy__(self, memo: object) -> "ListShards":
        return self

    def column(self, name: str) -> StreamedColumn:
        own = self.own.measured()[name]
        shape = (self.sums.events, *own.shape[1:])
        return StreamedColumn(shape, own.dtype, partial(self._gathered, name, own))

    def _gathered(self, name: str, own: np.ndarray) -> Iterator[np.ndarray]:
        group = self.leader.group
        step = max(_BLOCK // group.size, 1)
        for start in range(0, len(own), step):
            self.leader.ask("column", scan=self.number, name=name, start=start, stop=start + step)
            parts = [own[start : start + step]]
            with group.exchange():
                parts += [group.receive(rank, alone=True) for rank in range(1, group.size)]
            block = np.empty((sum(map(len, parts)), *own.shape[1:]), own.dtype)
            for rank, part in enumerate(parts):
                block[rank :: group.size] = part
            yield block


@dataclass(frozen=True, eq=False)
class ShardedList(Scan):
    """Its fields have rank 0's events, and its methods answer for the whole list."""

    shards: ListShards = field(kw_only=True, repr=False)

    def own_shard(self) -> Scan:
        """Rank 0's, as a scan in itself."""
        self._require_as_read()
        return self.shards.own.as_one_of(self.shards.leader.group.size)

    def measured(self) -> dict[str, Any]:
        self._require_as_read()
        return {
            name: self.shards.column(name) if name in COLUMNS and values is not None else values
            for name, values in super().measured().items()
        }

    def total_prompts(self) -> float:
        return self.shards.sums.prompts

    def has_whole_counts(self) -> bool:
        return self.shards.sums.has_whole_counts

    def fitted_counts(self) -> np.ndarray:
        return self.shards.sums.pooled

    def counts_by_crystal(self) -> np.ndarray:
        return self.shards.sums.by_crystal

    def pieces(self) -> list[Scan]:
        """Whatever projected these would take one rank's events for the whole list."""
        raise InputError(
            "This needs all of a list's events in one process, and the scan has only rank 0's. "
            "Read it with read_scan, in place of read_share."
        )

    def subset(self, k: int, n: int, *, masked: bool = False) -> Scan:
        raise InputError(
            "A list that is divided among ranks cannot be cut into subsets. Read it with "
            "read_scan, in place of read_share."
        )

    def with_bins(self, **changes: Any) -> Scan:
        """With other lines it no longer stands for the list."""
        if "geometry" in changes:
            return self.shards.own.with_bins(**_fields_of(self) | changes)
        return super().with_bins(**changes)

    def _require_as_read(self) -> None:
        ours, read = super().measured(), self.shards.own.measured()
        for name in ours.keys() | read.keys():
            if not np.array_equal(ours.get(name, ()), read.get(name, ())):
                raise InputError(
                    f"The list's {name} was changed after read_share, but the other ranks hold it "
                    "as it was read. Use read_share's options, or change a scan from read_scan."
                )


def _fields_of(scan: Scan) -> dict[str, Any]:
    return {entry.name: getattr(scan, entry.name) for entry in fields(Scan)}


def read_share(path: str | Path, **options: Any) -> Scan:
    """``read_scan``, but that within ``on_ranks`` each rank keeps only its shard of a list.

    The scan then has rank 0's events, and stands for the whole list in ``reconstruct``, ``mlem``,
    ``map_estimate`` and ``write_scan``. The options are those of ``read_scan``. A list that is
    binned is held whole by rank 0, and is dealt out by views, as a sinogram is.
    """
    if (leader := Leader.current) is None or not is_list(path, options):
        return read_scan(path, **options)
    try:
        shards = ListShards(leader, path, options)
    except HeldWhole:
        return read_scan(path, **options)
    return ShardedList(**_fields_of(shards.own), shards=shards)
