"""Reparametrizations: maps u = f(z) that keep the activity positive."""

import torch
from torch import Tensor

from torchpet.errors import number
from torchpet.grid import Grid
from torchpet.kernels import pointwise
from torchpet.kernels.differences import diffuse
from torchpet.model.component import Component, pull_back
from torchpet.model.learning.smoothing import SmoothingUpdate
from torchpet.model.learning.update import Update
from torchpet.state.settings import AUTO, auto_or_number

_FIRST_UNIT = 0.7  # of the typical activity, so that the object straddles the map's bend
_TYPICAL_Z = 10.0  # under an edge term: so high that an empty background takes no long fall in z
_DEBLURRING_STEPS = 10  # more would mostly sharpen the noise of a first image


class Reparametrization(Component):
    """An increasing map from the field z, on which the prior lives, to the activity u."""

    _derived = ("backward", "inverse")
    grid: Grid
    typical: float
    #: Whether a blur may be learnt: the prior's scale is free, and no edge term takes its place.
    may_learn_blur = False

    def setup(self, grid: Grid, typical: float) -> None:
        """``typical`` is the activity in the object, from a few steps of MLEM."""
        self.grid, self.typical = grid, typical

    def suit_edges(self) -> None:
        """Called after ``setup`` if the prior is to learn its edge term and its mean."""

    def forward(self, z: Tensor) -> Tensor:
        """u = f(z)."""
        raise NotImplementedError

    def backward(self, z: Tensor, gradient: Tensor) -> Tensor:
        """Turn a gradient with respect to u into one with respect to z."""
        return pull_back(self, z, gradient)

    def inverse(self, image: Tensor) -> Tensor:
        """A z to start chains from: f⁻¹ by bisection, within ±20."""
        z = torch.zeros_like(image)
        for halving in range(20):
            z = z + 10 / 2**halving * (image - self(z)).sign()
        return z


class Softplus(Reparametrization):
    """u = G (unit * log(1 + exp z) ** power): exponential below ``unit``, a power of z above.

    G is a Gaussian blur whose standard deviation is ``smoothing``. Under a prior that learns
    its edge term, ``auto`` is a square with a small unit and no blur. Otherwise the power is 1,
    the unit is 0.7 of the typical activity, and the blur is learnt if the prior's variance is.
    """

    def __init__(
        self, unit: float | str = AUTO, smoothing: float | str = AUTO, power: float | str = AUTO
    ) -> None:
        super().__init__()
        self._unit = auto_or_number("reparametrization.unit", unit, above=0)
        self._smoothing = auto_or_number("reparametrization.smoothing", smoothing, least=0)
        self._power = auto_or_number("reparametrization.power", power, least=1, most=8)

    def setup(self, grid: Grid, typical: float) -> None:
        super().setup(grid, typical)
        self.hyperparameters = {
            "unit": self._unit or _FIRST_UNIT * typical,
            "smoothing": self._smoothing or 0.0,
            "power": self._power or 1.0,
        }
        given = {"unit": self._unit, "smoothing": self._smoothing, "power": self._power}
        self.learnt = {name for name, value in given.items() if value is None}

    def suit_edges(self) -> None:
        # A given unit, or a subclass's own formula, is meant for the power 1.
        if "unit" in self.learnt and type(self).forward is Softplus.forward:
            power = self._power or 2.0
            self.update(unit=self.typical / _TYPICAL_Z**power, power=power)

    def offered_updates(self) -> list[Update]:
        return [SmoothingUpdate(self)] if self.may_learn_blur and "smoothing" in self.learnt else []

    def forward(self, z: Tensor) -> Tensor:
        return self._blur(pointwise.softplus(z, *self._shape))

    def backward(self, z: Tensor, gradient: Tensor) -> Tensor:
        return pointwise.softplus_backward(z, self._blur(gradient), *self._shape)

    def inverse(self, image: Tensor) -> Tensor:
        """The blur is undone by Richardson and Lucy's steps, which keep the image positive."""
        sharp, (unit, power) = image, self._shape
        for _ in range(_DEBLURRING_STEPS if self.hyperparameters["smoothing"] else 0):
            sharp = sharp * self._blur(image / self._blur(sharp))
        plus = (sharp / unit) ** (1 / power)
        return plus + torch.log(-torch.expm1(-plus))

    @property
    def _shape(self) -> tuple[float, float]:
        return self.hyperparameters["unit"], self.hyperparameters.get("power", 1.0)

    def _blur(self, image: Tensor) -> Tensor:
        width = self.hyperparameters["smoothing"]
        return diffuse(image, [(width / h) ** 2 for h in self.grid.spacing])


class Exp(Reparametrization):
    """u = unit * exp(z). ``unit=auto`` is the typical activity."""

    def __init__(self, unit: float | str = AUTO) -> None:
        super().__init__()
        self._unit = auto_or_number("reparametrization.unit", unit, above=0)

    def setup(self, grid: Grid, typical: float) -> None:
        super().setup(grid, typical)
        self.hyperparameters = {"unit": self._unit or typical}

    def forward(self, z: Tensor) -> Tensor:
        return pointwise.exp(z, self.hyperparameters["unit"])

    def backward(self, z: Tensor, gradient: Tensor) -> Tensor:
        return self(z) * gradient

    def inverse(self, image: Tensor) -> Tensor:
        return torch.log(image / self.hyperparameters["unit"])


class Erf(Reparametrization):
    """u = a/2 * (erf(z/c) + b), which lies between a (b - 1) / 2 and a (b + 1) / 2."""

    def __init__(self, a: float = 1.0, b: float = 1.001, c: float = 0.7) -> None:
        super().__init__()
        self.a = number("reparametrization.a", a, above=0)
        self.b = number("reparametrization.b", b, above=1)
        self.c = number("reparametrization.c", c, above=0)

    def forward(self, z: Tensor) -> Tensor:
        return pointwise.erf(z, self.a, self.b, self.c)

    def backward(self, z: Tensor, gradient: Tensor) -> Tensor:
        return pointwise.erf_backward(z, gradient, self.a, self.b, self.c)

    def inverse(self, image: Tensor) -> Tensor:
        return self.c * torch.erfinv((2 * image / self.a - self.b).clamp(-0.99, 0.99))
