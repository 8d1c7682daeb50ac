"""The Gaussian measures N(ξ, C) that priors are built on. C is never formed."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.chains import inner, weighted
from torchpet.kernels.differences import screened_laplacian
from torchpet.kernels.separable import along_axes, cosine_basis, laplacian_spectrum


def outer(vectors: list[Tensor], combine: Callable[..., Tensor] = torch.mul) -> Tensor:
    """Combine one vector for each axis into an image."""
    return functools.reduce(lambda a, b: combine(a[..., None], b), vectors)


def squared_frequencies(grid: Grid) -> Tensor:
    """|k|² of each cosine mode, in the grid's unit."""
    axes = zip(grid.shape, grid.spacing, strict=True)
    return outer([laplacian_spectrum(n) / h**2 for n, h in axes], torch.add)


class Gaussian(nn.Module):
    """z = ξ + Σ scale_k w_k e_k with white w, where each mode e_k is a product over the axes.

    ``scales`` holds the roots of C's eigenvalues, and zero for a mode that is left out.
    """

    mean: Tensor
    scales: Tensor
    length: float

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid
        self.truncated = False
        for name in ("mean", "scales", *self._axes):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64), persistent=False)

    @property
    def _axes(self) -> list[str]:
        return [f"basis{axis}" for axis in range(len(self.grid.shape))]

    def spectrum(self, length: float) -> Tensor:
        """C's eigenvalues at unit variance, in float64."""
        raise NotImplementedError

    def bases(self, length: float) -> list[Tensor]:
        """For each axis, the modes as rows."""
        raise NotImplementedError

    def define(self, variance: float, length: float, mean: float | Tensor) -> None:
        self.length = length
        self.mean = torch.as_tensor(mean, dtype=torch.float64).to(self.mean)
        self.scales = (variance * self.spectrum(length)).sqrt().to(self.mean)
        for name, basis, kept in zip(
            self._axes, self.bases(length), self.scales.shape, strict=True
        ):
            setattr(self, name, basis[:kept].contiguous().to(self.mean))

    def analyse(self, image: Tensor) -> Tensor:
        """The inner products of a batch with the modes."""
        return along_axes(image, [getattr(self, name) for name in self._axes])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return along_axes(coefficients, [getattr(self, name).T for name in self._axes])

    def field(self, white: Tensor) -> Tensor:
        """z, from its white coordinates."""
        return self.synthesise(weighted(self.scales, white)) + self.mean

    def whiten(self, z: Tensor) -> Tensor:
        return weighted(self._inverse_scales(), self.analyse(z - self.mean))

    def project(self, direction: Tensor) -> Tensor:
        """Drop the part that lies outside the kept modes."""
        if not self.truncated:
            return direction
        return self.synthesise(weighted(self.scales.sign(), self.analyse(direction)))

    def forward(self, z: Tensor) -> Tensor:
        """½ (z - ξ)ᵀ C⁻¹ (z - ξ)."""
        white = self.whiten(z)
        return inner(white, white) / 2

    def gradient(self, z: Tensor) -> Tensor:
        return self.synthesise(weighted(self._inverse_scales(), self.whiten(z)))

    def _inverse_scales(self) -> Tensor:
        return torch.where(self.scales > 0, 1 / self.scales, 0)


class MaternField(Gaussian):
    """C ∝ (1 - length² Δ)⁻², scaled to ``variance`` on average over the pixels.

    In a plane this is Matérn's covariance with ν = 1. Δ is the grid's Laplacian with mirrored
    edges, so the modes are cosines and C⁻¹ is a small stencil.
    """

    def _symbol(self, length: float) -> Tensor:
        axes = zip(self.grid.shape, self.grid.spacing, strict=True)
        return 1 + outer([(length / h) ** 2 * laplacian_spectrum(n) for n, h in axes], torch.add)

    def spectrum(self, length: float) -> Tensor:
        shape = self._symbol(length) ** -2
        return shape / shape.mean()

    def bases(self, length: float) -> list[Tensor]:
        return [cosine_basis(n) for n in self.grid.shape]

    def define(self, variance: float, length: float, mean: float | Tensor) -> None:
        super().define(variance, length, mean)
        self._stencil = [(length / h) ** 2 for h in self.grid.spacing]
        self._precision = float((self._symbol(length) ** -2).mean()) / variance

    def forward(self, z: Tensor) -> Tensor:
        noise = self._noise(z)
        return inner(noise, noise) * (self._precision / 2)

    def gradient(self, z: Tensor) -> Tensor:
        return screened_laplacian(self._noise(z), self._stencil, self._precision)

    def _noise(self, z: Tensor) -> Tensor:
        if self.mean.ndim or not self.mean.is_cpu:
            return screened_laplacian(z - self.mean, self._stencil)
        return screened_laplacian(z, self._stencil, shift=float(self.mean))


class ExponentialField(Gaussian):
    """C = variance * exp(-‖x - x'‖₁ / length), cut to its ``modes`` largest eigenvalues.

    This is the Karhunen-Loève expansion. C is a Kronecker product of one matrix for each axis.
    """

    def __init__(self, grid: Grid, modes: int | None) -> None:
        super().__init__(grid)
        self.truncated = modes is not None and modes < math.prod(grid.shape)
        self._modes = modes

    def _eigen(self, length: float) -> list[tuple[Tensor, Tensor]]:
        axes = zip(self.grid.shape, self.grid.spacing, strict=True)
        return [_exponential_eigen(n, length / h) for n, h in axes]

    def spectrum(self, length: float) -> Tensor:
        values = outer([values for values, _ in self._eigen(length)])
        if not self.truncated:
            return values
        kept = leading(values, self._modes or 0)
        box = tuple(slice(int(last) + 1) for last in kept.nonzero().amax(0))
        return (values * kept)[box]

    def bases(self, length: float) -> list[Tensor]:
        return [vectors for _, vectors in self._eigen(length)]


def leading(values: Tensor, count: int) -> Tensor:
    """True at the ``count`` largest values; a tie goes to the earlier one."""
    order = values.flatten().argsort(descending=True, stable=True)
    return (order.argsort() < count).reshape(values.shape)


@functools.lru_cache(maxsize=16)
def _exponential_eigen(size: int, length: float) -> tuple[Tensor, Tensor]:
    """Eigenvalues, falling, and eigenvectors as rows. ``length`` is in pixels."""
    # Below a twentieth of a pixel the matrix is the identity to 1e-9, and any shorter length
    # would leave the order of its modes to rounding.
    x = torch.arange(size, dtype=torch.float64) / max(length, 0.05)
    values, vectors = torch.linalg.eigh(torch.exp(-(x[:, None] - x).abs()))
    return values.flip(0).clamp_min(0), (vectors * vectors[0].sign()).T.flip(0)
