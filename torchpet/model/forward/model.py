"""The one model of the expected counts, which everything that needs them asks."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.model.component import cast
from torchpet.model.forward.sharpening import Sharpening
from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import BlockProjection, Operator
from torchpet.model.revision import FIRST, LATEST
from torchpet.model.unknowns import Unknowns
from torchpet.scan import Scan

_GRAZING = 1e-5  # of the longest path: a line that meets the grid by a rounding error misses it

#: From a block's scan, and which of its lines cross the image, to the bins that are live.
LiveRule = Callable[[Scan, np.ndarray], np.ndarray]


class Parts(NamedTuple):
    """The components of a forward model as the user gave them, and where it computes."""

    operator: Operator
    likelihood: Likelihood
    device: str | torch.device = "cpu"
    dtype: torch.dtype = torch.float32
    #: Whether the blur that the grid itself makes is taken off, if the operator leaves that open.
    allow_for_pixels: bool = False
    revision: int = LATEST

    def likelihood_on(self, scan: Scan, live: np.ndarray) -> Likelihood:
        likelihood = copy.deepcopy(self.likelihood)
        likelihood.setup(scan, live)
        return cast(likelihood, self.device, self.dtype)

    def operator_on(self, scan: Scan) -> Operator:
        operator = copy.deepcopy(self.operator)
        operator.setup(scan)
        return cast(operator, self.device, self.dtype)


class Block(NamedTuple):
    """Some of a scan's bins: their projector, and the likelihood that holds their data."""

    projection: BlockProjection
    likelihood: Likelihood
    unknowns: Unknowns  # the likelihood's
    crossing: np.ndarray  # whether each line meets the image


def crossing_lines(scan: Scan, crossing: np.ndarray) -> np.ndarray:
    """The bins that are not masked, have a factor, and cross the image."""
    live = crossing if scan.mask is None else crossing & scan.mask
    return live if scan.factors is None else live & (scan.factors > 0)


class ForwardModel:
    """θ = factors · P T S(u) + background + Σ additive terms, for the bins of a scan.

    S is the ``sharpening`` that undoes the projector's own blur, where the resolution is too fine
    to cover that. It is not quite linear, so the linear maps here leave it out.
    T is the operator's ``transform`` of the image: the user's, and then the scanner's resolution.
    P is its projector. The bins come in ``blocks``, so that only one block's line integrals exist
    at a time. Each block's copy of the likelihood has its factors and its additive terms.

    A frame of a dynamic scan is one such model, with its own motion among the transforms.
    """

    def __init__(self, scan: Scan, parts: Parts, live: LiveRule = crossing_lines) -> None:
        self.operator = parts.operator_on(scan)
        self.unknowns = Unknowns(self.operator)
        transform, projections, excess = self.operator.factorised(scan, parts.allow_for_pixels)
        self.sharpening = Sharpening(excess if parts.revision > FIRST else ())
        #: Whether the operator's unknowns act through the projector, and not the transform.
        self.is_opaque = transform is None
        self._transform = transform
        flat = torch.ones(1, *scan.grid.shape, device=parts.device, dtype=parts.dtype)
        flat, self.blocks = self.transform(flat), list[Block]()
        for projection in projections:
            own, reach = projection.scan, projection.project(flat)[0].cpu().numpy()
            if reach.shape != own.counts.shape:
                raise InputError(
                    f"The operator gives {reach.shape}, but the counts are {own.counts.shape}."
                )
            crossing = reach > _GRAZING * reach.max()
            likelihood = parts.likelihood_on(own, live(own, crossing))
            self.blocks.append(Block(projection, likelihood, Unknowns(likelihood), crossing))

    def transform(self, image: Tensor) -> Tensor:
        """T u, which all blocks share."""
        return image if self._transform is None else self._transform(image)

    def transform_adjoint(self, image: Tensor) -> Tensor:
        return image if self._transform is None else self._transform.adjoint(image)

    def line_integrals(self, image: Tensor) -> Iterator[Tensor]:
        """P T u, block by block."""
        transformed = self.transform(image)
        for block in self.blocks:
            yield block.projection.project(transformed)

    def expected(self, image: Tensor) -> Iterator[tuple[Likelihood, Tensor]]:
        """For each block, its likelihood and θ."""
        image = self.sharpening(image)
        for block, integrals in zip(self.blocks, self.line_integrals(image), strict=True):
            yield block.likelihood, block.likelihood.expected(integrals)

    def back_project(self, values: Iterable[Tensor]) -> Tensor:
        """Tᵀ Pᵀ of a batch that comes block by block."""
        pairs = zip(self.blocks, values, strict=True)
        backs = (block.projection.back_project(part) for block, part in pairs)
        return self.transform_adjoint(sum(backs, start=next(backs)))
