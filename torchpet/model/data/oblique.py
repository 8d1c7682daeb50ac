"""The likelihood of oblique sinograms, in one pass that never stores the line integrals."""

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.layout import compiled
from torchpet.kernels.oblique_loops import POISSON, RATIO, WEIGH
from torchpet.linalg import LinearMap
from torchpet.model.data.binned import BinnedData
from torchpet.model.forward.model import Parts
from torchpet.model.unknowns import Gradients, Position
from torchpet.scan import ObliqueSinograms, Scan


class ObliqueData(BinnedData):
    """For ``Radon``, and a Poisson likelihood without unknowns. Other cases go block by block."""

    def __init__(self, scan: Scan, parts: Parts) -> None:
        super().__init__(scan, parts)
        assert isinstance(scan.geometry, ObliqueSinograms)
        self._lines = scan.geometry.projection(scan.grid)
        bins = torch.cat([own.bins for own in self.likelihoods], 1).cpu().float().numpy()
        self._job = self._lines.job(POISSON, bins, bins[1] > 0)
        self._sensitivity: Tensor | None = None

    def _sum_of_blocks(
        self,
        image: Tensor,
        transformed: Tensor,
        value: bool,
        gradient: bool,
        into: Gradients | None,
    ) -> tuple[Tensor, Tensor | None]:
        if not compiled(transformed):
            return super()._sum_of_blocks(image, transformed, value, gradient, into)
        job = self._job._replace(value=bool(value), backward=bool(gradient))
        total, back = self._lines.fused(job, transformed)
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
            back = self._lines.fused(self._job._replace(mode=RATIO), transformed)[1]
            return self.model.transform_adjoint(back)

    def weighted_normal(self, weights: list[Tensor], at: Position | None) -> LinearMap:
        by_blocks = super().weighted_normal(weights, at)
        whole = torch.cat([own.reshape(-1) for own in weights])
        if not compiled(whole) or len(whole) != self.scan.counts.size:  # each chain has its own
            return by_blocks
        job = self._job._replace(mode=WEIGH, data=np.ascontiguousarray(whole.numpy()))

        def product(change: Tensor) -> Tensor:
            with self.given(at):
                if compiled(transformed := self.model.transform(change)):
                    return self.model.transform_adjoint(self._lines.fused(job, transformed)[1])
            return by_blocks(change)

        return product
