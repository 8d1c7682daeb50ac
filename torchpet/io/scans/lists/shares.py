"""Keeping one rank's share of a list as it is read, and writing the shares as one file."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_events
from torchpet.io.arrays import Arrays
from torchpet.io.files import parsing
from torchpet.ranks.place import Readers
from torchpet.scan import Scan
from torchpet.scan.share import COLUMNS, Share

_PIECE = 2**20  # events
_NPY = np.lib.format


class Dealer:
    """Deals the prompts out in turn as they go by, and likewise the delayeds."""

    def __init__(self, group: Readers) -> None:
        self._group, self._dealt = group, [0, 0]

    def own(self, delayed: np.ndarray) -> np.ndarray:
        """Which of the next events are this rank's."""
        own, (rank, size) = np.zeros(len(delayed), bool), (self._group.rank, self._group.size)
        for kind, dealt in enumerate(self._dealt):
            places = np.flatnonzero(delayed == kind)
            own[places[(rank - dealt) % size :: size]] = True
            self._dealt[kind] += len(places)
        return own


class Column:
    """An array with a row for each event. One in C order in an ``.npz`` file is never whole."""

    def __init__(self, arrays: Arrays, name: str) -> None:
        self._arrays, self._name, self._whole = arrays, name, None
        layout = None
        if name in arrays and arrays.kind == "a NumPy file" and zipfile.is_zipfile(arrays.path):
            with parsing(arrays.path, arrays.kind), zipfile.ZipFile(arrays.path) as archive:
                with archive.open(f"{name}.npy") as file:
                    layout = _header(file)
        if layout and not layout[1] and layout[2].kind in "biuf" and layout[0][1:] in ((), (2,)):
            self.shape = layout[0] or (1,)
        else:
            whole = arrays[name]
            is_vector = name != "pairs" and whole.size in whole.shape or not whole.ndim
            self._whole = whole.ravel() if is_vector else whole
            self.shape = self._whole.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        starts, arrays = range(0, len(self), _PIECE), self._arrays
        if self._whole is not None:
            yield from (self._whole[start : start + _PIECE] for start in starts)
            return
        with parsing(arrays.path, arrays.kind), zipfile.ZipFile(arrays.path) as archive:
            with archive.open(f"{self._name}.npy") as file:
                dtype = _header(file)[2]
                for start in starts:
                    shape = (min(_PIECE, len(self) - start), *self.shape[1:])
                    raw = file.read(math.prod(shape) * dtype.itemsize)
                    yield np.frombuffer(raw, dtype).reshape(shape)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """``rows`` rise."""
        cuts = np.searchsorted(rows, range(_PIECE, len(self), _PIECE))
        parts = zip(self, np.split(rows, cuts), strict=True)
        return np.concatenate([piece[some % _PIECE] for piece, some in parts])


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = _NPY.read_magic(file) == (1, 0)
    return _NPY.read_array_header_1_0(file) if old else _NPY.read_array_header_2_0(file)


def every_nth(arrays: Arrays, group: Readers) -> Arrays:
    """A file from ``write_scan``, as if it had only this rank's events."""
    events = len(Column(arrays, "pairs"))
    check_events(-(-events // group.size))
    if events < group.size:
        raise InputError(f"it has only {events} events for {group.size} ranks. Use fewer.")

    def load(name: str) -> np.ndarray:
        if name in COLUMNS and len(column := Column(arrays, name)) > 1:
            if len(column) != events:
                raise InputError(f"{name} has {len(column):,} values for {events:,} events.")
            return column.take(np.arange(group.rank, events, group.size))
        return arrays.load(name)

    return replace(arrays, load=load)


def as_share(scan: Scan, group: Readers) -> Scan:
    """This rank's events, with what the ranks together know of the whole list."""
    if group.size == 1:
        return scan
    events = scan.counts.size
    factors = events if scan.factors is None else scan.factors.sum()
    sums = group.sum(np.array([events, factors, np.any(scan.counts % 1)], float))
    pooled, by_crystal = group.sum(scan.fitted_counts()), group.sum(scan.counts_by_crystal())
    whole = (int(sums[0]), float(sums[1]), not sums[2], pooled, by_crystal)
    return scan.with_bins(share=Share(group.rank, group.size, *whole))


def write_shares(file: Path, arrays: Mapping[str, np.ndarray], scan: Scan) -> None:
    """Write ``arrays`` as ``numpy.savez`` does, but with all ranks' rows in the list's columns."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, own in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if name not in COLUMNS:
                    _NPY.write_array(member, own, allow_pickle=False)
                    continue
                shape, pieces = scan.whole_column(name)
                header = {"descr": own.dtype.str, "fortran_order": False, "shape": shape}
                _NPY.write_array_header_1_0(member, header)
                for piece in pieces:
                    member.write(piece.astype(own.dtype, copy=False).data)
