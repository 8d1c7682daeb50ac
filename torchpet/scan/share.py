"""A rank's share of a scan: of N ranks, rank r has every Nth event or view, from the rth on."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

#: The arrays of a list that have a row for each event.
COLUMNS = ("counts", "factors", "background", "mask", "pairs", "tof")


class Share(NamedTuple):
    """What a share of a list knows of the whole. Its sensitivity and sample are the whole's too."""

    rank: int
    ranks: int
    events: int
    factor_sum: float
    whole_counts: bool = True
    pooled: np.ndarray | None = None  # as ``Scan.fitted_counts``
    by_crystal: np.ndarray | None = None


class Others(Protocol):
    """The ranks that hold the other shares, as rank 0 sees them."""

    def column(self, name: str, own: np.ndarray) -> Iterator[np.ndarray]:
        """One of the whole list's ``COLUMNS``, in order and in pieces."""

    def data_term(self, scan: Any, *arguments: Any, **options: Any) -> Any:
        """Takes ``DataTerm``'s arguments, and gives one that sums over the ranks."""
