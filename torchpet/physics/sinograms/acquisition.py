"""What a scanner recorded as 3-D sinograms, before any correction."""

from dataclasses import dataclass
from types import EllipsisType
from typing import Protocol

import numpy as np

from torchpet.grid import Grid
from torchpet.physics.sinograms.layout import Sinograms
from torchpet.scan.mu_map import MuMap

Where = tuple[np.ndarray, ...] | tuple[slice, slice, slice] | EllipsisType
"""Some (axial, view, bin) of a segment, or all."""


class PerBin(Protocol):
    """A value for each bin of the prompts. ``times`` is 1 if it has no time of flight."""

    times: int

    @property
    def is_number(self) -> bool: ...

    def read(
        self, number: int, time: int, where: Where, live: np.ndarray | None = None
    ) -> np.ndarray:
        """Its values in the prompts' segment of this number, checked where they are live."""


@dataclass
class SinogramAcquisition:
    """The prompts and their companions, each read a segment at a time."""

    data: Sinograms
    prompts: PerBin
    grid: Grid
    #: Whether the number of ring pairs in each sinogram must multiply its factors.
    sums_ring_pairs: bool
    mask: PerBin | None = None
    factors: PerBin | None = None
    background: PerBin | None = None
    #: Whether ``background`` is STIR's additive term, which the factors multiply.
    is_additive: bool = False
    delayeds: PerBin | None = None
    mu_map: MuMap | None = None
    calibration: float = 1.0
    activity_unit: str = "a.u."

    @property
    def has_scatter_left_in(self) -> bool:
        """Whether the background may lack the scatter."""
        return self.background is None or self.is_additive
