"""Forward operators: from activity to line integrals."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError, number
from torchpet.grid import Grid
from torchpet.kernels.joseph import Joseph
from torchpet.kernels.sparse import SparseMatrix
from torchpet.model.component import Component, pull_back
from torchpet.model.resolution import Resolution
from torchpet.scan import Scan
from torchpet.scan.geometry import Projection

LinearMap = Callable[[Tensor], Tensor]


class Piece(NamedTuple):
    """Some of a scan's bins, the map to them, and its adjoint."""

    scan: Scan
    project: LinearMap
    back_project: LinearMap
    #: Given Poisson's ``bins``, the map from an image to Φ's gradient, if it has a quicker way.
    poisson_pull: Callable[[Tensor], LinearMap] | None = None


class Operator(Component):
    """A linear map A from ``(chain, [plane,] row, column)`` to ``(chain, *bins)``.

    For a sinogram the bins are ``([plane,] view, bin)``.
    """

    _derived = ("adjoint", "factorised")
    grid: Grid

    def setup(self, scan: Scan) -> None:
        """Take the geometry from the scan. An override calls this first."""
        self.grid = scan.grid

    def forward(self, image: Tensor) -> Tensor:
        """A u."""
        raise NotImplementedError

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """Aᵀ, the back-projection."""
        return pull_back(self, sinogram.new_zeros(len(sinogram), *self.grid.shape), sinogram)

    def factorised(self, scan: Scan) -> tuple[Resolution | None, list[Piece]]:
        """A as a blur that all bins share, if it has one, and then a projection in pieces."""
        return None, [Piece(scan, self.__call__, self.adjoint)]


class _Linear(torch.autograd.Function):
    """Lets autograd pass through a linear map and its adjoint, so that both stay compiled."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Any, adjoint: Any) -> Tensor:
        ctx.pair = adjoint, apply
        return apply(x.detach()).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear(gradient, *ctx.pair), None, None


def linear(x: Tensor, apply: Callable[[Tensor], Tensor], adjoint: Callable[..., Tensor]) -> Tensor:
    return _Linear.apply(x, apply, adjoint) if x.requires_grad else apply(x)


class Projector(Operator):
    """A = P G: a Gaussian blur G of ``fwhm``, then the projection P that a subclass writes."""

    _defining = ("forward", "adjoint")

    def __init__(self, fwhm: float = 0.0, fwhm_sd: float = 0.0) -> None:
        super().__init__()
        self.fwhm = number("operator.fwhm", fwhm, least=0)
        self.fwhm_sd = number("operator.fwhm_sd", fwhm_sd, least=0)
        if self.fwhm_sd > self.fwhm:
            raise InputError(
                f"operator.fwhm_sd is {fwhm_sd:g}, more than operator.fwhm ({fwhm:g}). "
                "Set operator.fwhm to your best guess of the resolution."
            )

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        self._blur_by_resolution = Resolution(scan.grid, self.fwhm, self.fwhm_sd)

    def forward(self, image: Tensor) -> Tensor:
        return linear(self._blur_by_resolution(image), self._project, self._back_project)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self._blur_by_resolution(linear(sinogram, self._back_project, self._project))

    def factorised(self, scan: Scan) -> tuple[Resolution | None, list[Piece]]:
        return self._blur_by_resolution, self._pieces(scan)

    def _pieces(self, scan: Scan) -> list[Piece]:
        return [Piece(scan, self._project, self._back_project)]

    def _project(self, image: Tensor) -> Tensor:
        raise NotImplementedError

    def _back_project(self, sinogram: Tensor) -> Tensor:
        raise NotImplementedError


class Radon(Projector):
    """Line integrals along the scan's geometry, by Joseph's method.

    In a sinogram, the planes of a stack are projected one by one.

    Args:
        fwhm: The width of the scanner's Gaussian resolution, in the scan's unit of length.
        fwhm_sd: Its uncertainty, in that unit. Above 0, the width is sampled as ``fwhm``: its log
            is normal about that of the given width, with an sd of ``fwhm_sd / fwhm``.
    """

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        self._geometry = scan.geometry
        vars(self).pop("_lines", None)

    @functools.cached_property
    def _lines(self) -> Projection:
        return self._geometry.projection(self.grid)

    def _pieces(self, scan: Scan) -> list[Piece]:
        lines = [(piece, piece.geometry.projection(self.grid)) for piece in scan.pieces()]
        return [
            Piece(piece, part.project, part.back_project, getattr(part, "poisson_pull", None))
            for piece, part in lines
        ]

    def _project(self, image: Tensor) -> Tensor:
        return self._lines.project(image)

    def _back_project(self, sinogram: Tensor) -> Tensor:
        return self._lines.back_project(sinogram)


class Matrix(Projector):
    """The user's own system matrix: a SciPy sparse matrix, or a ``scipy.sparse.save_npz`` file.

    Rows run over ``(view, bin)`` and columns over ``(row, column)``, the last index fastest.
    For a stack it is one plane's matrix, or that of the whole stack with planes slowest.
    """

    def __init__(self, path: Any, fwhm: float = 0.0, fwhm_sd: float = 0.0) -> None:
        from scipy import sparse

        super().__init__(fwhm, fwhm_sd)
        self._name = "the system matrix" if sparse.issparse(path) else f"operator.path={path}"
        try:
            matrix = sparse.csr_matrix(path if sparse.issparse(path) else sparse.load_npz(path))
            matrix.check_format()
        except Exception as error:  # SciPy, NumPy and zipfile each raise their own kinds
            raise InputError(
                f"Cannot read {self._name} ({error}). Give a file from scipy.sparse.save_npz."
            ) from error
        if matrix.dtype.kind == "c" or not np.all(np.isfinite(matrix.data) & (matrix.data >= 0)):
            raise InputError(f"The weights of {self._name} must be finite and not negative.")
        self._matrix = self.settings["path"] = matrix.astype(np.float64)

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        sinogram, image = scan.counts.shape, scan.grid.shape
        plane = (math.prod(sinogram[-2:]), math.prod(image[-2:]))
        if self._matrix.shape not in (plane, (math.prod(sinogram), math.prod(image))):
            raise InputError(
                f"The shape of {self._name} is {self._matrix.shape}, but the scan needs {plane}: "
                f"a row for each bin of {sinogram} and a column for each pixel of {image}."
            )
        self.matrix = SparseMatrix(self._matrix, sinogram)
        self.transpose = SparseMatrix(self._matrix.T, image)

    def _project(self, image: Tensor) -> Tensor:
        return self.matrix.to(image)(image)

    def _back_project(self, sinogram: Tensor) -> Tensor:
        return self.transpose.to(sinogram)(sinogram)


def line_integrals(
    image: np.ndarray, grid: Grid, angles: np.ndarray, bin_positions: np.ndarray
) -> np.ndarray:
    """Project one image or stack with ``Radon``'s kernel, its planes filling the lanes."""
    kernels = Joseph(grid.shape, grid.pixel_size, np.asarray(angles), np.asarray(bin_positions))
    planes = torch.tensor(np.ascontiguousarray(image, np.float32)).reshape(-1, *image.shape[-2:])
    sinogram = torch.cat([kernels.project(part) for part in planes.split(16)])
    return sinogram.reshape(*image.shape[:-2], *sinogram.shape[1:]).double().numpy()
