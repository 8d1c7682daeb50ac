"""u = m f(z), in one of two forms: the field describes the outside too, or it is only a texture."""

from typing import Any

import torch
from torch import Tensor

from torchpet.kernels.chains import normal
from torchpet.model.anatomy import Anatomy
from torchpet.model.data_term import DataTerm
from torchpet.model.first_anatomy.outlines import ROOT, Outlines, damped
from torchpet.model.posterior import Posterior
from torchpet.model.reparametrizations import Reparametrization

_GRID_ERROR = 0.015  # the relative error that each draw of a structure's figures is given
_TEXTURE = 0.15  # the first guess of the activity's relative sd within a structure
_EXPONENTIAL = 100  # times the typical activity: so far below its unit, a softplus is exp


class FirstAnatomy(Anatomy):
    """Small hot structures follow only a root of the field."""

    outlines: Any
    _outlines_class: Any = Outlines

    @classmethod
    def convert(cls, anatomy: Anatomy) -> "FirstAnatomy":
        """In place, for one with labels that is not set up yet."""
        own = type(anatomy)
        anatomy.__class__ = cls if own is Anatomy else type(own.__name__, (own, cls), {})
        assert isinstance(anatomy, cls)
        return anatomy

    @property
    def leaves_only_texture(self) -> bool:
        """Whether the labels hold nearly all the activity, so that the field has no edges left."""
        return not self.outlines.is_filled

    def begin(self, data: DataTerm, shape: Reparametrization, z: Tensor) -> None:
        """``setup`` has done all that."""

    def forward(self, field: Tensor) -> Tensor:
        m, *lesions = self._multipliers()
        return m * field + lesions[0] * damped(field, self._typical) if lesions else m * field

    def backward(self, field: Tensor, gradient: Tensor) -> Tensor:
        m, *lesions = self._multipliers()
        if lesions:
            m = m + ROOT * lesions[0] * damped(field, self._typical) / field.clamp_min(1e-20)
        return m * gradient

    def regions(
        self, field: Tensor, z: Tensor, gain: Tensor | float, generator: torch.Generator | None
    ) -> dict[str, Tensor]:
        tissue = self._tissue() * gain
        figures = self.outlines.regions(field * tissue, damped(field, self._typical) * tissue)
        if generator is None:
            return figures
        factor = torch.exp(_GRID_ERROR * normal((self.outlines.count,), field, generator))
        return {name: values * factor for name, values in figures.items()}

    def activity_fractions(self, field: Tensor, z: Tensor) -> None:
        return None

    def make_exponential(self, shape: Reparametrization) -> None:
        """A texture is a factor. A level then trades against z along a straight line, and mixes."""
        if "unit" in shape.learnt:
            shape.update(unit=_EXPONENTIAL * self._typical)
        shape.learnt = shape.learnt - {"unit", "smoothing"}


def expect_only_texture(posterior: Posterior) -> None:
    """The field has no edges to spare, and a first image says nothing of its variance."""
    prior, shape, start = posterior.prior, posterior.reparametrization, posterior.start
    prior.is_texture = True
    if (edges := posterior.terms.get("edges")) is not None and "edge_weight" in edges.learnt:
        edges.learnt = set()
    if "variance" in prior.learnt:
        relative = shape(start) / shape.backward(start, torch.ones_like(start))
        prior.update(variance=float(_TEXTURE * relative.mean()) ** 2)
