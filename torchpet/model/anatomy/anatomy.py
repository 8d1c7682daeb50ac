"""The component that multiplies the field's activity by what anatomy says of it."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.kernels.separable import blur
from torchpet.model.anatomy.first_levels import fitted_levels
from torchpet.model.anatomy.image_weight import ImageWeightUpdate
from torchpet.model.anatomy.outlines import ActivityFractions, Outlines
from torchpet.model.anatomy.softness import WIDTH, SoftnessUpdate
from torchpet.model.anatomy.tissues import Tissues
from torchpet.model.component import Component, cast
from torchpet.model.data_term import DataTerm
from torchpet.model.learning.update import Update
from torchpet.model.reparametrizations import Reparametrization
from torchpet.model.side_images import FineImage, FineLabels
from torchpet.model.unknowns import cached
from torchpet.scan import Scan
from torchpet.state.settings import AUTO, auto_or_number

Source = str | os.PathLike[str] | Any

_USUAL_ERROR = {"mm": 1.0, "pixel": 0.5}  # a good segmentation of an MR image, well registered
_CLASS_BLUR = 1.5  # pixels: about how much sharper the classes are than a first image


class Anatomy(Component):
    """u = p₀ f(z) + Σ_k p_k exp(β_k) g(z), with a sampled level β_k for each labelled structure.

    p_k is the fraction of a pixel that structure k fills, and p₀ the fraction with no label. The
    texture g(z) lets the activity vary within the structures, each by as much as its counts show.

    Args:
        labels: An image of whole numbers, 0 for none: a file on any grid, or an array whose axes
            are whole multiples of the scan's grid's.
        error: The rms displacement of the outlines along each axis, in the scan's unit of length.
            ``auto`` is an error of registration, which keeps each structure's volume, of 1 mm or
            half a pixel. A number lets their sizes be wrong too. 0 says that they are exact.
        image: An MR or CT image, given likewise. Its classes of intensity get levels too.
        names: A FreeSurfer or BIDS look-up table of the labels' names.
        groups: Composite regions for the run's table: each name with its labels, or a file of them.
    """

    is_soft: Tensor
    _outlines_class = Outlines
    #: The z of the typical activity and d ln f / dz there, if g is that exponential; else g is f.
    _tangent: tuple[float, float] | None = None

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

    def setup(self, scan: Scan, data: DataTerm, image: Tensor, typical: float) -> Tensor:
        """``image`` is a rough one of the activity. Returns a rough one of f(z)."""
        self.tissues: Tissues | None = None
        self.outlines: Outlines | None = None
        self._typical, self._length_unit = typical, scan.length_unit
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
            labels = self.label_image.values.cpu().numpy()
            self.outlines = self._outlines_class(labels, scan.grid, error)
            self.outlines.keeps_volumes = self.error is None
            field = self.outlines.setup(data, field, tissue, typical)
        cast(self, image.device, image.dtype)
        return field

    def offered_updates(self) -> list[Update]:
        updates: list[Update] = []
        if self.tissues is not None:
            updates.append(ImageWeightUpdate(self.tissues.levels.name))
        if "soft_outlines" in self.learnt:
            updates.append(SoftnessUpdate("outline_softness"))
        return updates

    def begin(self, data: DataTerm, shape: Reparametrization, z: Tensor) -> None:
        """Finish the set-up, now that the map f and a first z are known.

        Under the default map, a texture is a factor of the same size at any level of z. So a bump
        of z is no cheaper than a level, and the two trade along a straight line, which mixes.
        """
        if self.outlines is None:
            return
        power = shape.hyperparameters.get("power", 1.0)
        is_built_in = type(self).forward is Anatomy.forward
        if is_default := is_built_in and power > 1 and "unit" in shape.learnt:
            centre = float(shape.inverse(torch.full_like(z, self._typical)).mean())
            self._tangent = centre, power / centre
        field, tissue = shape(z), self._tissue()
        width = WIDTH[self._length_unit] if is_default else None
        self.outlines.begin(data, field * tissue, self._texture(field, z) * tissue, width)
        if self.outlines.softness is not None:
            self.register_buffer("is_soft", z.new_ones(len(self.outlines.softness.candidates)))
            self.hyperparameters["soft_outlines"] = float(len(self.is_soft))
            self.learnt.add("soft_outlines")
            vars(self)["learnt_maps"] = ("is_soft",)
        cast(self, z.device, z.dtype)

    def forward(self, field: Tensor) -> Tensor:
        """u from f(z) alone, with g = f. That is the model of a subclass that overrides this."""
        return self._mixed(field, field)

    def backward(self, field: Tensor, gradient: Tensor) -> Tensor:
        """Turn a gradient with respect to ``forward``'s u into one with respect to the field."""
        background, *m = self._multipliers()
        return sum(m, background) * gradient

    def activity(self, field: Tensor, z: Tensor) -> Tensor:
        """u, from f(z) and z."""
        return self(field) if self._tangent is None else self._mixed(field, self._texture(field, z))

    def pull_back(self, field: Tensor, z: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        """From a gradient with respect to u, those with respect to the field and directly to z."""
        if self._tangent is None:
            return self.backward(field, gradient), None
        background, m = self._multipliers()
        in_z = (gradient * m).mul_(self._texture(field, z)).mul_(self._tangent[1])
        return background * gradient, in_z

    def regions(
        self, field: Tensor, z: Tensor, gain: Tensor | float, generator: torch.Generator | None
    ) -> dict[str, Tensor]:
        """The mean and the total of ``gain`` u in each structure, free of partial volume."""
        if self.outlines is None:
            return {}
        factor = self._tissue() * gain
        return self.outlines.regions(
            field * factor, self._texture(field, z) * factor, *self._soft()
        )

    def activity_fractions(self, field: Tensor, z: Tensor) -> ActivityFractions | None:
        """At one z, if there are labels."""
        if self.outlines is None:
            return None
        return ActivityFractions(self.outlines, field, self._texture(field, z))

    def _mixed(self, field: Tensor, texture: Tensor) -> Tensor:
        background, *m = self._multipliers()
        image = background * field
        return torch.addcmul(image, m[0], texture) if m else image

    def _soft(self) -> list[Tensor]:
        """The outlines' argument ``is_soft``, if any is."""
        return [self.is_soft] if self.hyperparameters.get("soft_outlines") else []

    def _texture(self, field: Tensor, z: Tensor) -> Tensor:
        if self._tangent is None:
            return field
        centre, rate = self._tangent
        return (z * rate).add_(math.log(self._typical) - centre * rate).clamp_(-60, 60).exp_()

    def _multipliers(self) -> list[Tensor]:
        """They depend on the unknowns alone, so they are computed once along z's whole path."""

        def compute() -> list[Any]:
            if self.outlines is None:
                return [self._tissue()]
            painted = self.outlines(*self._soft())
            return painted if self.tissues is None else [self._tissue() * m for m in painted]

        return cached((self, *self.hyperparameters.values()), compute)

    def _tissue(self) -> Tensor | float:
        return 1.0 if self.tissues is None else self.tissues(self.hyperparameters["image_weight"])
