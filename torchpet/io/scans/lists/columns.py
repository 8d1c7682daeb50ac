"""Arrays with a row for each event, read from a file in pieces."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_events
from torchpet.io.arrays import Arrays
from torchpet.io.files import parsing
from torchpet.ranks.place import Readers
from torchpet.scan.columns import COLUMNS

_PIECE = 2**20  # events
_NPY = np.lib.format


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

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def starts(self) -> range:
        """The first row of each piece."""
        return range(0, len(self), _PIECE)

    def __iter__(self) -> Iterator[np.ndarray]:
        starts, arrays = self.starts, self._arrays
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


def column_of(arrays: Arrays, name: str) -> Column | None:
    """None if the file has no such array, or an empty one."""
    return column if name in arrays and (column := Column(arrays, name)).size else None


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
