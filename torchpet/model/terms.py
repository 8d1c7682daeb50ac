"""Terms: the factors exp(-energy(z)) that multiply a prior's Gaussian."""

import math
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from torchpet.grid import Grid
from torchpet.kernels.differences import total_variation, total_variation_gradient
from torchpet.model.component import Component, pull_back


class Term(Component):
    """exp(-forward(z)), a factor of the prior. A new term writes ``forward``.

    ``self.activity(z)`` is the image u. Numbers in ``self.hyperparameters`` are reported with the
    run, and a :class:`SideImage` among its attributes is read and stored.
    """

    _derived = ("gradient",)
    #: Whether the Gaussian's hyperparameters are learnt with this term in place.
    joins_learning: ClassVar[bool] = True
    #: Whether it has a second derivative, which the tuning may then use.
    is_smooth: ClassVar[bool] = True
    grid: Grid
    activity: Callable[[Tensor], Tensor]

    def setup(self, grid: Grid, activity: Callable[[Tensor], Tensor]) -> None:
        """Called once, after side images are read. An override calls this first."""
        self.grid, self.activity = grid, activity

    @property
    def is_active(self) -> bool:
        """False while its weight is zero, which spares the work."""
        return True

    def forward(self, z: Tensor) -> Tensor:
        """The energy of each chain. Sum it in float64."""
        raise NotImplementedError

    def gradient(self, z: Tensor) -> Tensor:
        """Of the energy, by autograd unless you write it."""
        return pull_back(self, z, None)


class TotalVariation(Term):
    """λ TV(z), where TV(z) = the pixel's volume times Σ ‖∇z‖. A weight λ of None is learnt."""

    joins_learning = False  # λ is chosen after the Gaussian, by a rule of its own
    is_smooth = False

    def __init__(self, tv_weight: float | None) -> None:
        super().__init__()
        self.hyperparameters = {"tv_weight": tv_weight or 0.0}
        self.learnt = {"tv_weight"} if tv_weight is None else set()

    @property
    def weight(self) -> float:
        return self.hyperparameters["tv_weight"]

    @property
    def is_active(self) -> bool:
        return self.weight > 0

    @property
    def axes(self) -> list[float]:
        """The factor on each axis's differences that makes TV(z) approximate ∫|∇z|."""
        return [math.prod(self.grid.spacing) / h for h in self.grid.spacing]

    def unweighted(self, z: Tensor) -> Tensor:
        return total_variation(z, self.axes)

    def forward(self, z: Tensor) -> Tensor:
        return self.weight * self.unweighted(z)

    def gradient(self, z: Tensor) -> Tensor:
        return total_variation_gradient(z, self.axes).mul_(self.weight)
