"""The first part of a list's energy: the expected counts of all the scanner's lines together.

The sensitivity s turns the sum of factors · line integral over all lines into ⟨s, u⟩. So that a
user's operator and likelihood take part, it is offered to copies of them as a geometry whose
"line integrals" are the rows of s · u, and as a scan of the scanner's mean bins.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.model.component import cast
from torchpet.model.data.all_lines import AllLines, as_bins
from torchpet.model.forward.additive import AdditiveTerm
from torchpet.model.forward.model import Block, ForwardModel, Parts
from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import BlockProjection
from torchpet.model.unknowns import Unknowns
from torchpet.scan import Geometry, Scan


class _RowSums(Geometry):
    """⟨s, u⟩ for each row of the image, since float32 could not hold the whole sum to 0.01."""

    def __init__(self, sensitivity: np.ndarray) -> None:
        self.shape, self._weights = sensitivity.shape[:-1], torch.from_numpy(sensitivity[..., None])
        self._cast = self._weights

    def arrays(self) -> dict[str, np.ndarray]:
        return {}

    def projection(self, grid: Grid) -> "_RowSums":
        return self

    def project(self, image: Tensor) -> Tensor:
        return (image.movedim(0, -1) * self._like(image)).sum(-2).movedim(-1, 0)

    def back_project(self, integrals: Tensor) -> Tensor:
        rows = integrals.movedim(0, -1).contiguous()[..., None, :]
        return (rows * self._like(integrals)).movedim(-1, 0)

    def _like(self, batch: Tensor) -> Tensor:
        if (self._cast.dtype, self._cast.device) != (batch.dtype, batch.device):
            self._cast = self._weights.to(batch)
        return self._cast


class _MeanOverLines(AdditiveTerm):
    """A term's mean over the scanner's bins, shaped for a scan with ``axes`` axes."""

    weights: Tensor

    def __init__(self, term: AdditiveTerm, lines: AllLines, axes: int) -> None:
        super().__init__()
        self.term, self._axes = term, axes
        term.setup(lines.scan)
        self.register_buffer("weights", torch.tensor(lines.weights / lines.weights.sum()))

    def forward(self) -> Tensor:
        mean = (self.term() * self.weights).sum(-1, dtype=torch.float64).to(self.weights)
        return mean.reshape(-1, *[1] * self._axes)


class _Repeated(Likelihood):
    """The energy of so many ``times`` as many bins, and a ``constant``."""

    def __init__(self, likelihood: Likelihood, times: float) -> None:
        super().__init__()
        self.likelihood, self.times, self.constant = likelihood, times, 0.0

    def forward(self, projection: Tensor) -> Tensor:
        return self.times * self.likelihood(projection) + self.constant

    def gradient(self, projection: Tensor) -> Tensor:
        return self.times * self.likelihood.gradient(projection)


class Totals:
    """Σ likelihood(no counts) over all lines, as one more ``block`` of a list's ``model``.

    It is exact for a likelihood that is then affine in the expected counts, as Poisson's is.
    ``lines`` are the live ones. Without them, nothing may add to each bin but the background.
    ``through_operator`` asks for a copy of the operator, which cannot be split.
    """

    def __init__(
        self,
        scan: Scan,
        parts: Parts,
        model: ForwardModel,
        lines: AllLines | None,
        through_operator: bool,
    ) -> None:
        sums = _RowSums(np.asarray(scan.sensitivity))
        rows, background = int(np.prod(sums.shape)), scan.background_total or 0.0
        bins: float = rows
        if lines is not None:
            bins = lines.weights.sum()
            if lines.has_data:
                background = lines.weights @ np.asarray(lines.scan.background)
            else:  # the events beside the image, which are left out, are all background
                kept = sum(float(block.likelihood.counts.sum()) for block in model.blocks)
                background = max(background - scan.counts.sum() + kept, 0.0)
        mean_bins = as_bins(
            scan,
            geometry=sums,
            counts=np.zeros(sums.shape),
            factors=np.full(sums.shape, rows / bins),
            background=np.full(sums.shape, background / bins),
        )
        likelihood = copy.deepcopy(parts.likelihood)
        if lines is not None:
            terms: Any = likelihood.additive_terms
            terms.update({k: _MeanOverLines(x, lines, len(sums.shape)) for k, x in terms.items()})
        live = np.ones(sums.shape, bool)
        likelihood.setup(mean_bins, live)
        self.energy = cast(_Repeated(likelihood, bins / rows), parts.device, parts.dtype)
        self.modules: list[nn.Module] = [self.energy]
        projection = BlockProjection(mean_bins, sums.project, sums.back_project)
        if through_operator:
            self.modules.append(operator := parts.operator_on(mean_bins))
            projection = BlockProjection(mean_bins, operator.__call__, operator.adjoint)
        self.block = Block(projection, self.energy, Unknowns(likelihood), live)
        self._model = model

    def sensitivity(self) -> Tensor:
        ones = torch.ones_like(self.energy.likelihood.counts)[None]
        return self._model.transform_adjoint(self.block.projection.back_project(ones))

    def background(self) -> Tensor:
        own = self.energy.likelihood
        mean = own.expected(torch.zeros_like(own.counts)[None])
        return self.energy.times * mean.flatten(1).sum(1, dtype=torch.float64)
