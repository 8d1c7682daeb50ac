"""A list's columns: its arrays with a row for each event."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

COLUMNS = ("counts", "factors", "background", "mask", "pairs", "tof")


@dataclass(frozen=True)
class StreamedColumn:
    """A column that this process never holds whole. It can be hashed or written block by block."""

    shape: tuple[int, ...]
    dtype: np.dtype
    #: Starts a pass over the rows, in order.
    read: Callable[[], Iterator[np.ndarray]]

    def blocks(self) -> Iterator[np.ndarray]:
        return (np.ascontiguousarray(block, self.dtype) for block in self.read())

    def astype(self, dtype: DTypeLike) -> "StreamedColumn":
        return replace(self, dtype=np.dtype(dtype))
