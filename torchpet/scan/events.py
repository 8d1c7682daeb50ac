"""The geometry of a list of events: each is a pair of crystals."""

from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_CRYSTALS, show_shape
from torchpet.grid import Grid
from torchpet.scan.checks import as_real
from torchpet.scan.geometry import Geometry, Projection, ranges
from torchpet.scan.timing import Timing


def checked_crystals(values: object) -> np.ndarray:
    crystals = as_real("crystals", values)
    if crystals.ndim != 2 or crystals.shape[1] != 3 or not 2 <= len(crystals) <= MAX_CRYSTALS:
        raise InputError(
            f"crystals is {show_shape(crystals.shape)}. Give x, y and z in a row for each of "
            f"2 to {MAX_CRYSTALS:,} crystals."
        )
    if not (np.abs(crystals) < 1e6).all():
        raise InputError("crystals has NaN or huge values. Give each crystal's place, in mm.")
    return crystals


def checked_pairs(values: object, crystals: int, first: int = 0) -> np.ndarray:
    """Return the two crystals of each event as int32. Messages count events from ``first``."""
    pairs = np.asarray(values)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iuf":
        raise InputError(
            f"pairs is {show_shape(pairs.shape)}. Give a row of two crystals for each event."
        )
    if pairs.dtype.kind == "f" and (pairs != np.rint(pairs)).any():
        raise InputError("pairs must hold whole numbers: the rows of crystals, counted from 0.")
    if pairs.size and not (pairs.min() >= 0 and pairs.max() < crystals):
        event = int(((pairs < 0) | (pairs >= crystals)).any(axis=1).argmax())
        raise InputError(
            f"Event {first + event:,} has the crystals {pairs[event].tolist()}, out of range: "
            f"there are {crystals:,}, counted from 0."
        )
    return np.ascontiguousarray(pairs, np.int32)


class Events(Geometry):
    """A line for each event, from the first to the second of its ``pairs`` of ``crystals``.

    Args:
        crystals: ``(n, 3)``: x, y and z of the point where each crystal's photons interact.
        pairs: ``(events, 2)``: rows of ``crystals``.
        tof: As for :class:`Lines`, like ``tof_fwhm`` and ``tof_bin``.
    """

    subset_unit = "events"

    def __init__(
        self,
        crystals: np.ndarray,
        pairs: np.ndarray,
        tof: np.ndarray | None = None,
        tof_fwhm: float | None = None,
        tof_bin: float | None = None,
    ) -> None:
        self.crystals = checked_crystals(crystals)
        self.pairs = checked_pairs(pairs, len(self.crystals))
        self.shape = (len(self.pairs),)
        self.timing = Timing(self.shape, tof, tof_fwhm, tof_bin)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return self.crystals[self.pairs[:, 0]], self.crystals[self.pairs[:, 1]]

    def placed(self, grid: Grid) -> "Events":
        return self

    def arrays(self) -> dict[str, Any]:
        return {"crystals": self.crystals, "pairs": self.pairs, **self.timing.arrays()}

    def pieces(self) -> list[tuple[slice, Geometry]]:
        return [(part, self.subset(part)) for part in ranges(self.shape)]

    def subset(self, part: slice) -> "Events":
        return Events(self.crystals, self.pairs[part], **self.timing.arrays(part))

    def projection(self, grid: Grid) -> Projection:
        from torchpet.kernels.lines import AnyLines

        return AnyLines(grid.shape, grid.spacing, *self.lines(), self.timing.flight())
