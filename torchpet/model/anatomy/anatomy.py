"""The component that multiplies the field's activity by what anatomy says of it."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.kernels.chains import normal
from torchpet.kernels.separable import blur
from torchpet.model.anatomy.first_levels import fitted_levels
from torchpet.model.anatomy.image_weight import ImageWeightUpdate
from torchpet.model.anatomy.outlines import ROOT, Outlines, damped
from torchpet.model.anatomy.tissues import Tissues
from torchpet.model.component import Component, cast
from torchpet.model.data_term import DataTerm
from torchpet.model.learning.update import Update
from torchpet.model.side_images import FineImage, FineLabels
from torchpet.model.unknowns import cached
from torchpet.scan import Scan
from torchpet.state.settings import AUTO, auto_or_number

Source = str | os.PathLike[str] | Any

_USUAL_ERROR = {"mm": 1.0, "pixel": 0.5}  # a good segmentation of an MR image, well registered
# Pixels only approximate a sharp outline and its blur. On the built-in brain at 3,000,000 counts,
# that leaves this relative error in a structure's mean, which no number of counts removes.
_GRID_ERROR = 0.015
_CLASS_BLUR = 1.5  # pixels: about how much sharper the classes are than a first image


class Anatomy(Component):
    """u = m f(z), where m = Σ_k p_k exp(β_k) has a sampled level β_k for each labelled structure.

    p_k is the share of a pixel that structure k fills. The field f(z) lets the activity vary
    within the structures and outside them.

    Args:
        labels: An image of whole numbers, 0 for none: a file on any grid, or an array whose axes
            are whole multiples of the scan's grid's.
        error: The rms displacement of the outlines along each axis, in the scan's unit of length.
            ``auto`` is 1 mm, or half a pixel. 0 says that they are exact.
        image: An MR or CT image, given likewise. Its classes of intensity get levels too.
        names: A FreeSurfer or BIDS look-up table of the labels' names.
        groups: Composite regions for the run's table: each name with its labels, or a file of them.
    """

    def __init__(
        self,
        labels: Source | None = None,
        error: float | str = AUTO,
        image: Source | None = None,
        names: str | os.PathLike[str] | None = None,
        groups: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.error = auto_or_number("anatomy.error", error, least=0)
        if labels is None and (self.error is not None or names is not None):
            raise InputError(
                "anatomy.error and anatomy.names describe labels. Give anatomy.labels."
            )
        if labels is None and groups is not None:
            raise InputError("anatomy.groups joins labels. Give anatomy.labels.")
        self.label_image = None if labels is None else FineLabels(labels)
        self.guide_image = None if image is None else FineImage(image)

    @property
    def is_used(self) -> bool:
        """Whether it has labels or an image."""
        return self.label_image is not None or self.guide_image is not None

    @property
    def leaves_only_texture(self) -> bool:
        """Whether the labels hold nearly all the activity, so that the field has no edges left."""
        return self.outlines is not None and not self.outlines.is_filled

    def setup(self, scan: Scan, data: DataTerm, image: Tensor, typical: float) -> Tensor:
        """``image`` is a rough one of the activity. Returns a rough one of f(z)."""
        self.tissues: Tissues | None = None
        self.outlines: Outlines | None = None
        self._typical = typical
        field, tissue = image, torch.ones_like(image)
        if self.guide_image is not None:
            self.tissues = tissues = Tissues(self.guide_image.values.cpu().numpy(), image[0])
            flat = torch.ones_like(tissues.weights)[None]
            levels = fitted_levels(data, lambda x: typical * tissues.paint(x), tissues.sums, flat)
            tissues.levels.begin_at(levels.log() - levels.log().mean())
            self.hyperparameters["image_weight"] = 1.0
            self.learnt = {"image_weight"}
            tissue, sigmas = tissues(), [_CLASS_BLUR] * len(scan.grid.shape)
            field = blur(image, sigmas) / blur(tissue, sigmas)
        if self.label_image is not None:
            error = _USUAL_ERROR[scan.length_unit] if self.error is None else self.error
            self.hyperparameters["outline_error"] = error
            self.outlines = Outlines(self.label_image.values.cpu().numpy(), scan.grid, error)
            field = self.outlines.setup(data, field, tissue, typical)
        cast(self, image.device, image.dtype)
        return field

    def offered_updates(self) -> list[Update]:
        return [] if self.tissues is None else [ImageWeightUpdate(self.tissues.levels.name)]

    def forward(self, field: Tensor) -> Tensor:
        """m f, with a root of f within hot lesions."""
        m, *lesions = self._multipliers()
        return m * field + lesions[0] * damped(field, self._typical) if lesions else m * field

    def backward(self, field: Tensor, gradient: Tensor) -> Tensor:
        """Turn a gradient with respect to u into one with respect to the field."""
        m, *lesions = self._multipliers()
        if lesions:
            m = m + ROOT * lesions[0] * damped(field, self._typical) / field.clamp_min(1e-20)
        return m * gradient

    def regions(self, field: Tensor, generator: torch.Generator | None) -> dict[str, Tensor]:
        """The mean and the total of each labelled structure, free of partial volume."""
        if self.outlines is None:
            return {}
        tissue = self._tissue()
        figures = self.outlines.regions(field * tissue, damped(field, self._typical) * tissue)
        if generator is None:
            return figures
        factor = torch.exp(_GRID_ERROR * normal((self.outlines.count,), field, generator))
        return {name: values * factor for name, values in figures.items()}

    def _multipliers(self) -> list[Tensor]:
        """They depend on the unknowns alone, so they are computed once along z's whole path."""

        def compute() -> list[Any]:
            tissue = self._tissue()
            return [tissue] if self.outlines is None else [tissue * m for m in self.outlines()]

        return cached((self, *self.hyperparameters.values()), compute)

    def _tissue(self) -> Tensor | float:
        return 1.0 if self.tissues is None else self.tissues(self.hyperparameters["image_weight"])
