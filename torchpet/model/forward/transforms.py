"""Image transforms: linear maps that act on the activity before it is projected."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchpet.grid import Grid
from torchpet.model.component import Component, pull_back


class ImageTransform(Component):
    """A linear map T from an image to another on the same grid, such as a motion or a blur.

    Give instances to an operator as its ``transforms``. They act in order, before the scanner's
    resolution. A subclass writes ``forward``, which must keep an image non-negative.
    """

    _derived = ("adjoint",)
    grid: Grid

    def setup(self, grid: Grid) -> None:
        """Called once, after side images are read. An override calls this first."""
        self.grid = grid

    def forward(self, image: Tensor) -> Tensor:
        """T u, for a batch ``(chain, [plane,] row, column)``."""
        raise NotImplementedError

    def adjoint(self, image: Tensor) -> Tensor:
        """Tᵀ, by autograd unless you write it."""
        return pull_back(self, image.new_zeros(image.shape), image)


class Composition:
    """Transforms in a row, the first of which acts first. Each has an ``adjoint``."""

    def __init__(self, transforms: Iterable[Any] = ()) -> None:
        self._transforms = list(transforms)

    def __call__(self, image: Tensor) -> Tensor:
        for transform in self._transforms:
            image = transform(image)
        return image

    def adjoint(self, image: Tensor) -> Tensor:
        for transform in reversed(self._transforms):
            image = transform.adjoint(image)
        return image
