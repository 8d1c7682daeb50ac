"""The likelihood of oblique sinograms, in one pass that never stores the line integrals."""

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.layout import compiled
from torchpet.kernels.oblique_bins import POISSON, RATIO, WEIGH, Job
from torchpet.linalg import LinearMap
from torchpet.model.data.binned import BinnedData
from torchpet.model.forward.model import Parts
from torchpet.model.unknowns import Gradients, Position
from torchpet.scan import ObliqueSinograms, Scan

_ROUNDING = 1e-7  # of the activity: what the blur takes further than this is lost in float32
_WIDEST = 5.0  # in sd of its prior, for a resolution that is sampled


class ObliqueData(BinnedData):
    """For ``Radon``, and a likelihood that ``has_linear_background``. Others go by blocks."""

    def __init__(self, scan: Scan, parts: Parts) -> None:
        super().__init__(scan, parts)
        assert isinstance(scan.geometry, ObliqueSinograms)
        self._lines = scan.geometry.projection(scan.grid)
        data = self._join_the_blocks()
        self._data, self._plan = data.reshape(len(data), -1), self._lines.plan(data[1] > 0)
        self._restricted = self._plan
        self._sensitivity: Tensor | None = None

    def _join_the_blocks(self) -> np.ndarray:
        """Counts, factors and bases. Where they can, the blocks then keep only views of them."""
        terms = self.likelihood.additive_terms.values()
        rows = [3, *(len(term.bases) for term in terms)]
        whole = torch.from_numpy(
            np.empty((sum(rows), *self._lines.shape), np.float32)
        )  # huge pages
        parts = whole.split([len(own.live) for own in self.likelihoods], 1)
        for own, part in zip(self.likelihoods, parts, strict=True):
            held = [(own, "bins"), *((term, "bases") for term in own.additive_terms.values())]
            for (module, name), view in zip(held, part.split(rows), strict=True):
                values = getattr(module, name)
                view.copy_(values * own.live)
                if values.is_cpu and values.dtype == view.dtype:
                    setattr(module, name, view)
        return whole.numpy()

    @torch.no_grad()
    def restrict(self, support: Tensor) -> None:
        """The gradient's pass skips what the blurred support does not touch."""
        if self.operator.settings.get("transforms"):  # they may move the activity anywhere
            return
        whites = self.model.unknowns.whites()
        with self.given({name: torch.full_like(x[:1], _WIDEST) for name, x in whites.items()}):
            reached = self.model.transform(support[None].to(self.likelihood.bins))[0] > _ROUNDING
        live = self._data[1].reshape(self._lines.shape) > 0
        self._restricted = self._lines.plan(live, reached.cpu().numpy())

    def _sum_of_blocks(
        self,
        image: Tensor,
        transformed: Tensor,
        value: bool,
        gradient: bool,
        into: Gradients | None,
    ) -> tuple[Tensor, Tensor | None]:
        amplitudes = self.likelihood.background_amplitudes(chains := len(image))
        if not (compiled(transformed) and compiled(amplitudes)):
            return super()._sum_of_blocks(image, transformed, value, gradient, into)
        unknowns = self.model.blocks[0].unknowns
        sampled = bool(gradient and into and into.keys() & unknowns.by_name.keys())
        job = Job(POISSON, self._data, bool(value), bool(gradient), sampled)
        total, along, back = self._lines.fused(job, self._restricted, transformed, amplitudes)
        if sampled:
            unknowns.add_gradients(
                into, lambda _: self.likelihood.background_amplitudes(chains), image, along.float()
            )
        return total, back if gradient else None

    def sensitivity(self, at: Position | None = None) -> Tensor:
        """The projector's part of it never changes, and is kept."""
        if self._sensitivity is None:
            blocks = self.model.blocks
            backs = (b.projection.back_project(b.likelihood.factors[None]) for b in blocks)
            self._sensitivity = sum(backs, start=next(backs)).contiguous()
        with self.given(at):
            return self.model.transform_adjoint(self._sensitivity.to(self.likelihood.bins).clone())

    def back_projected_ratio(self, image: Tensor, at: Position | None = None) -> Tensor:
        if not compiled(image):
            return super().back_projected_ratio(image, at)
        with self.given(at):
            transformed = self.model.transform(self.model.sharpening(image)).detach()
            amplitudes = self.likelihood.background_amplitudes(len(image)).detach()
            back = self._lines.fused(Job(RATIO, self._data), self._plan, transformed, amplitudes)[2]
            return self.model.transform_adjoint(back)

    def weighted_normal(self, weights: list[Tensor], at: Position | None) -> LinearMap:
        by_blocks = super().weighted_normal(weights, at)
        whole = torch.cat([own.reshape(-1) for own in weights])
        if not compiled(whole) or len(whole) != self.scan.counts.size:  # each chain has its own
            return by_blocks
        job = Job(WEIGH, np.ascontiguousarray(whole.numpy())[None])

        def product(change: Tensor) -> Tensor:
            with self.given(at):
                if compiled(transformed := self.model.transform(change)):
                    back = self._lines.fused(job, self._plan, transformed)[2]
                    return self.model.transform_adjoint(back)
            return by_blocks(change)

        return product
