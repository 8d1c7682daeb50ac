"""The likelihood of a scan that has all its bins, the empty ones included."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpet.linalg import LinearMap
from torchpet.model.data.term import Cells, LocalData
from torchpet.model.forward.model import Block, ForwardModel, Parts
from torchpet.model.unknowns import Position
from torchpet.scan import Scan


class BinnedData(LocalData):
    """Φ(u) = Σ likelihood(A u), over the blocks of a scan."""

    def __init__(self, scan: Scan, parts: Parts) -> None:
        super().__init__(scan, ForwardModel(scan, parts))
        self.is_sinogram = scan.angles is not None
        self._blocks = [
            (block, fuse(block.likelihood.bins) if fuse and block.likelihood.is_fixed else None)
            for block in self.model.blocks
            for fuse in [block.projection.fused_gradient]
        ]

    def _summands(self) -> list[tuple[Block, LinearMap | None]]:
        return self._blocks

    def sensitivity(self, at: Position | None = None) -> Tensor:
        return self.back_project((own.factors[None] for own in self.likelihoods), at)

    def background_total(self, at: Position | None = None) -> Tensor:
        with self.given(at):
            means = (own.expected(torch.zeros_like(own.counts)[None]) for own in self.likelihoods)
            pairs = zip(self.likelihoods, means, strict=True)
            sums = [(own.live * mean).flatten(1).sum(1, dtype=torch.float64) for own, mean in pairs]
        return torch.stack(sums).sum(0)

    def cells(
        self, image: Tensor, at: Position | None = None, whole: Scan | None = None
    ) -> Iterator[Cells]:
        for own, mean in self.expected(image, at):
            yield Cells(own.counts, torch.where(own.live, mean, 0).contiguous(), own.live)
