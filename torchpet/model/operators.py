"""Forward operators: from activity to line integrals."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpet.errors import InputError, number
from torchpet.grid import Grid
from torchpet.kernels.sparse import SparseMatrix
from torchpet.linalg import LinearMap
from torchpet.model.component import Component, pull_back
from torchpet.model.forward.linear import linear
from torchpet.model.forward.named import by_name
from torchpet.model.forward.parallax import Parallax
from torchpet.model.forward.resolution import Resolution
from torchpet.model.forward.transforms import Composition, ImageTransform
from torchpet.scan import Scan
from torchpet.scan.geometry import Projection
from torchpet.state.settings import AUTO

_MOST_GROWTH = 0.2  # real scanners have about 0.02

Transforms = Sequence[ImageTransform] | Mapping[str, ImageTransform] | None


class BlockProjection(NamedTuple):
    """Some of a scan's bins, the map to them, and its adjoint."""

    scan: Scan
    project: LinearMap
    back_project: LinearMap
    #: Given Poisson's ``bins``, the map from an image to Φ's gradient, if it has a quicker way.
    fused_gradient: Callable[..., LinearMap] | None = None


class Factors(NamedTuple):
    """An operator as image transforms that all bins share, if it can be split, and a projector."""

    transform: Composition | None
    projections: list[BlockProjection]
    #: For each axis, the variance in pixels² by which these blur more than the scanner does.
    excess_blur: Sequence[float] = ()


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

    def factorised(self, scan: Scan, allow_for_pixels: bool = False) -> Factors:
        """Its parts. ``allow_for_pixels`` is what that setting's ``auto`` stands for."""
        return Factors(None, [BlockProjection(scan, self.__call__, self.adjoint)])


class Projector(Operator):
    """A = P G T: the user's transforms T, the resolution G, and a subclass's projector P."""

    _defining = ("forward", "adjoint")

    def __init__(
        self,
        fwhm: float = 0.0,
        fwhm_sd: float = 0.0,
        fwhm_axial: float | None = None,
        fwhm_growth: float = 0.0,
        transforms: Transforms = None,
        allow_for_pixels: bool | str = AUTO,
    ) -> None:
        super().__init__()
        if not isinstance(allow_for_pixels, bool) and allow_for_pixels != AUTO:
            raise InputError(
                f"operator.allow_for_pixels must be auto, true or false; got {allow_for_pixels!r}."
            )
        self.allow_for_pixels = allow_for_pixels
        self.fwhm = number("operator.fwhm", fwhm, least=0)
        self.fwhm_sd = number("operator.fwhm_sd", fwhm_sd, least=0)
        if self.fwhm_sd > self.fwhm:
            raise InputError(
                f"operator.fwhm_sd is {fwhm_sd:g}, more than operator.fwhm ({fwhm:g}). "
                "Set operator.fwhm to your best guess of the resolution."
            )
        self.fwhm_axial = (
            None if fwhm_axial is None else number("operator.fwhm_axial", fwhm_axial, least=0)
        )
        self.fwhm_growth = number("operator.fwhm_growth", fwhm_growth, least=0, most=_MOST_GROWTH)
        self._transforms: Any = by_name(
            "operator.transforms", transforms, ImageTransform, "transform"
        )

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        grid, self._counts_shape = scan.grid, scan.counts.shape
        for transform in self._transforms.values():
            transform.setup(grid)
        self._blur_by_resolution = Resolution(grid, self.fwhm, self.fwhm_sd, self.fwhm_axial)
        self._parallax = Parallax(grid, self.fwhm_growth) if self.fwhm_growth else None

    def forward(self, image: Tensor) -> Tensor:
        self._require_batch(image, "an image")
        return linear(self._composed()(image), self._project, self._back_project)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        self._require_batch(sinogram, "line integrals")
        return self._composed().adjoint(linear(sinogram, self._back_project, self._project))

    def factorised(self, scan: Scan, allow_for_pixels: bool = False) -> Factors:
        excess = []
        if allow_for_pixels if self.allow_for_pixels == AUTO else self.allow_for_pixels:
            interpolation = scan.geometry.interpolation_variances(self.grid)
            excess = self._blur_by_resolution.allow_for_pixels(interpolation)
        return Factors(self._composed(), self._blocks(scan), excess)

    def _composed(self) -> Composition:
        blurs = [self._blur_by_resolution, *([self._parallax] if self._parallax else [])]
        return Composition([*self._transforms.values(), *blurs])

    def _require_batch(self, batch: Tensor, kind: str) -> None:
        name = type(self).__name__
        if "_counts_shape" not in vars(self):
            raise InputError(f"{name} has no geometry yet. Call its setup(scan) first.")
        shape = self.grid.shape if kind == "an image" else self._counts_shape
        if not isinstance(batch, Tensor) or not batch.is_floating_point():
            raise InputError(f"{name} takes {kind} as a torch.Tensor of floating-point numbers.")
        if batch.shape[1:] != shape:
            hint = " Add a batch axis with [None]." if batch.shape == shape else ""
            raise InputError(
                f"{name} takes {kind} as a batch, (chain, {', '.join(map(str, shape))}); "
                f"got {tuple(batch.shape)}.{hint}"
            )

    def _blocks(self, scan: Scan) -> list[BlockProjection]:
        return [BlockProjection(scan, self._project, self._back_project)]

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
        fwhm_axial: The width along the scanner's axis, if that is not ``fwhm``. A sampled width
            scales both alike.
        fwhm_growth: Parallax. At the distance r from the axis, the radial width is
            √(fwhm² + (fwhm_growth r)²).
        transforms: Instances of :class:`ImageTransform`, as a list or by name.
        allow_for_pixels: Whether a reconstruction takes off the blur that pixels and their
            interpolation add. ``auto`` does so in a posterior with a :class:`Matern` prior or
            with anatomy. Give false for counts that were simulated with this very operator.
    """

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        self._geometry = scan.geometry
        vars(self).pop("_lines", None)

    @functools.cached_property
    def _lines(self) -> Projection:
        return self._geometry.projection(self.grid)

    def _blocks(self, scan: Scan) -> list[BlockProjection]:
        lines = [(piece, piece.geometry.projection(self.grid)) for piece in scan.pieces()]
        return [
            BlockProjection(own, p.project, p.back_project, getattr(p, "fused_gradient", None))
            for own, p in lines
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

    def __init__(
        self,
        path: Any,
        fwhm: float = 0.0,
        fwhm_sd: float = 0.0,
        fwhm_axial: float | None = None,
        fwhm_growth: float = 0.0,
        transforms: Transforms = None,
    ) -> None:
        from scipy import sparse

        super().__init__(fwhm, fwhm_sd, fwhm_axial, fwhm_growth, transforms)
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

    def factorised(self, scan: Scan, allow_for_pixels: bool = False) -> Factors:
        """Nothing is known of the matrix's own blur, so nothing is sharpened."""
        return super().factorised(scan, allow_for_pixels)._replace(excess_blur=())

    def _project(self, image: Tensor) -> Tensor:
        return self.matrix.to(image)(image)

    def _back_project(self, sinogram: Tensor) -> Tensor:
        return self.transpose.to(sinogram)(sinogram)
