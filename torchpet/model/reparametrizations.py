"""Reparametrizations: maps u = f(z) that keep the activity positive."""

import torch
from torch import Tensor

from torchpet.errors import number
from torchpet.grid import Grid
from torchpet.kernels import pointwise
from torchpet.kernels.differences import diffuse
from torchpet.model.component import Component, pull_back
from torchpet.state.settings import AUTO, auto_or_number

_FIRST_UNIT = 0.7  # of the typical activity, so that the object straddles the map's bend
_DEBLURRING_STEPS = 10  # more would mostly sharpen the noise of a first image


class Reparametrization(Component):
    """An increasing map from the field z, on which the prior lives, to the activity u."""

    _derived = ("backward", "inverse")
    grid: Grid
    typical: float

    def setup(self, grid: Grid, typical: float) -> None:
        """``typical`` is the activity in the object, from a few steps of MLEM."""
        self.grid, self.typical = grid, typical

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
    """u = G (unit * log(1 + exp z)): exponential below ``unit``, linear above.

    G is a Gaussian blur whose standard deviation is ``smoothing``. ``auto`` learns either along
    with the prior's variance. If that is fixed, the unit is 0.7 of the typical activity and
    there is no blur.
    """

    def __init__(self, unit: float | str = AUTO, smoothing: float | str = AUTO) -> None:
        super().__init__()
        self._unit = auto_or_number("reparametrization.unit", unit, above=0)
        self._smoothing = auto_or_number("reparametrization.smoothing", smoothing, least=0)

    def setup(self, grid: Grid, typical: float) -> None:
        super().setup(grid, typical)
        self.hyperparameters = {
            "unit": self._unit or _FIRST_UNIT * typical,
            "smoothing": self._smoothing or 0.0,
        }
        given = {"unit": self._unit, "smoothing": self._smoothing}
        self.learnt = {name for name, value in given.items() if value is None}

    def forward(self, z: Tensor) -> Tensor:
        return self._blur(pointwise.softplus(z, self.hyperparameters["unit"]))

    def backward(self, z: Tensor, gradient: Tensor) -> Tensor:
        return pointwise.softplus_backward(z, self._blur(gradient), self.hyperparameters["unit"])

    def inverse(self, image: Tensor) -> Tensor:
        """The blur is undone by Richardson and Lucy's steps, which keep the image positive."""
        sharp = image
        for _ in range(_DEBLURRING_STEPS if self.hyperparameters["smoothing"] else 0):
            sharp = sharp * self._blur(image / self._blur(sharp))
        return inverse_softplus(sharp / self.hyperparameters["unit"])

    def _blur(self, image: Tensor) -> Tensor:
        width = self.hyperparameters["smoothing"]
        return diffuse(image, [(width / h) ** 2 for h in self.grid.spacing])


def inverse_softplus(x: Tensor) -> Tensor:
    return x + torch.log(-torch.expm1(-x))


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
