"""What the learning's chains show after a step, for the components' updates to read."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchpet.grid import Grid
from torchpet.model.gaussian import squared_frequencies
from torchpet.model.learning.evidence import Evidence
from torchpet.model.unknowns import Position

_INSIDE = 0.2  # of the typical activity, from which a pixel counts as wholly in the object
_RESOLVED = 20  # modes count by exp(-(k cell)² / this), since the finer ones hold only noise
_FEW = 60  # effective degrees of freedom, below which the scan says little about its own prior


class Phase(IntEnum):
    """The parts of the learning, in order."""

    #: Scattered chains fall toward the posterior. They say nothing yet, so no update is called.
    BURN_IN = 0
    #: The Gaussian is learnt alone, which also makes the chains' mean a fair image.
    GAUSSIAN = 1
    #: The parts that need such an image come in.
    STRUCTURE = 2
    #: One step for choices between models, which are made once.
    SELECTION = 3
    #: All go on together, until they have settled.
    REFINEMENT = 4


class Structures(Protocol):
    """The labelled structures, after the background, with a weight for each at each pixel."""

    def sums(self, images: Tensor) -> Tensor:
        """``(image, structure)``: weighted sums."""

    def paint(self, values: Tensor) -> Tensor:
        """The image of the weighted mean of one value for each."""


@dataclass(frozen=True)
class Observation:
    """The chains at ``position``, after step number ``step`` of a ``phase``, counted from 0."""

    phase: Phase
    step: int
    position: Position
    evidence: Evidence
    grid: Grid
    #: The chains' mean activity, over the typical activity.
    relative_activity: Tensor
    #: By unknown, a matrix R whose RᵀR is about the posterior covariance of its white values.
    covariance_roots: Position
    structures: Structures | None = None

    @cached_property
    def inside(self) -> Tensor:
        """How much of each pixel is in the object."""
        return (self.relative_activity / _INSIDE).clamp(1e-6, 1)

    @cached_property
    def cell(self) -> float:
        """The resolution: the side of a patch of the object that holds one degree of freedom."""
        grid, dof = self.grid, self.evidence.effective_dof
        planes = math.prod(grid.shape[:-2])
        area = float(self.inside.sum()) / planes * grid.pixel_size**2
        side = (area * planes * grid.plane_spacing / dof) ** (1 / 3)
        layers = min(max(planes * grid.plane_spacing / side, 1), planes)
        return math.sqrt(area * layers / dof)

    @cached_property
    def squared_frequencies(self) -> Tensor:
        """(k cell)² for each mode, where k is its wavenumber."""
        return squared_frequencies(self.grid).to(self.relative_activity) * self.cell**2

    @cached_property
    def resolved(self) -> Tensor:
        """A weight for each mode, which falls from 1 to 0 at the resolution."""
        return torch.exp(-self.squared_frequencies / _RESOLVED)

    @property
    def scarcity(self) -> float:
        """0 for an ordinary scan, rising to 1 for one whose counts determine nothing."""
        return max(1 - self.evidence.effective_dof / _FEW, 0)
