"""The protocol of the data term Φ(u), minus the log likelihood of an image."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.kernels.chains import normal
from torchpet.kernels.lanes import WIDTH
from torchpet.linalg import LinearMap
from torchpet.model.forward.model import Block, ForwardModel
from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import Operator
from torchpet.model.unknowns import Gradients, Position, Unknowns, bound
from torchpet.scan import Scan

T = TypeVar("T")
#: Adds up an array over all the parts of a scan, if a data term is given only one of them.
Summed = Callable[[np.ndarray], np.ndarray]


class Cells(NamedTuple):
    """Counts beside their means ``(chain, *cells)``. The residuals are their differences.

    A ``variance`` says that the means are estimates, whose error adds so much to the counts' own.
    """

    counts: Tensor
    expected: Tensor
    live: Tensor
    variance: Tensor | None = None


class DataTerm(nn.Module):
    """All that the rest of the model may ask of the counts.

    ``at`` gives the values of the unknowns. A is the operator, y the counts and θ their means.
    """

    operator: Operator
    likelihoods: Any  # a copy for each block
    unknowns: Unknowns

    @property
    def local(self) -> "LocalData":
        """The data whose bins this process holds."""
        raise NotImplementedError

    def evaluate(
        self,
        image: Tensor,
        at: Position | None = None,
        *,
        value: bool,
        gradient: bool,
        into: Gradients | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Φ and its gradient, as far as they are asked for. The unknowns' are added ``into``."""
        raise NotImplementedError

    def sensitivity(self, at: Position | None = None) -> Tensor:
        """Aᵀ factors over all the scanner's lines, as a batch of one."""
        raise NotImplementedError

    def total_counts(self) -> Tensor:
        """Σ y, over the live bins."""
        raise NotImplementedError

    def back_projected_ratio(self, image: Tensor, at: Position | None = None) -> Tensor:
        """Aᵀ(factors y / θ), the numerator of MLEM's step."""
        raise NotImplementedError

    def hessian(self, image: Tensor, at: Position | None = None) -> LinearMap:
        """Multiplies by Poisson's Hessian at one image: Aᵀ (factors² y / θ²) A."""
        raise NotImplementedError

    def gradient_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        """16 draws of the gradient that Poisson noise leaves at one image."""
        raise NotImplementedError

    def cells(self, image: Tensor, at: Position | None = None) -> Iterator[Cells]:
        """What the test of fit compares: a binned scan's own bins, or a list's pools."""
        raise NotImplementedError

    def restrict(self, support: Tensor) -> None:
        """Promise that every image for ``evaluate`` is 0 outside ``support``, a mask of the grid.

        It may then skip the air, where its gradient is finite but has no meaning. The other
        methods still take any image, since the checks of the fit need that.
        """

    @property
    def likelihood(self) -> Likelihood:
        """The first block's."""
        return self.likelihoods[0]

    def forward(self, image: Tensor, at: Position | None = None) -> Tensor:
        """Φ, for each chain."""
        return self.evaluate(image, at, value=True, gradient=False)[0]

    def expected(
        self, image: Tensor, at: Position | None = None
    ) -> Iterator[tuple[Likelihood, Tensor]]:
        """For each local block, its likelihood and θ."""
        return self.local.each(self.local.model.expected(image), at)

    def back_project(self, values: Iterable[Tensor], at: Position | None = None) -> Tensor:
        """Aᵀ of a batch that comes in the local blocks."""
        with self.local.given(at):
            return self.local.model.back_project(values)

    def unseen(self, at: Position | None = None) -> Tensor:
        """True at the pixels that no live line crosses."""
        sensitivity = self.sensitivity(at)[0]
        return sensitivity <= 1e-6 * sensitivity.max()


class LocalData(DataTerm):
    """What the two likelihoods share: the sums over the bins that have counts."""

    #: Whether its one block is a whole parallel-beam sinogram, or a stack of them.
    is_sinogram = False

    def __init__(self, scan: Scan, model: ForwardModel) -> None:
        super().__init__()
        self.scan, self.model, self.operator = scan, model, model.operator
        self.likelihoods = nn.ModuleList(block.likelihood for block in model.blocks)
        self.unknowns = Unknowns(self)
        #: Further copies of the components. They follow the device, but are no part of the state.
        self._copies: list[nn.Module] = []

    @property
    def local(self) -> "LocalData":
        return self

    def background_total(self, at: Position | None = None) -> Tensor | None:
        """The expected counts of an empty image, for each chain, if the scan tells them."""
        raise NotImplementedError

    def sample_means(self, whole: Scan, image: Tensor, at: Position | None) -> Tensor | None:
        """For each line of the scan's ``sample``, the expected counts of all that it stands for."""
        return None

    def cells(
        self, image: Tensor, at: Position | None = None, whole: Scan | None = None
    ) -> Iterator[Cells]:
        """``whole`` is the scan that this one is a part of, if its cells are wanted."""
        raise NotImplementedError

    def given(self, at: Position | None) -> AbstractContextManager[None]:
        """All copies of an unknown have one value, whether or not ``at`` names it."""
        return bound({name: u.white for name, u in self.unknowns.by_name.items()} | (at or {}))

    def each(self, items: Iterator[T], at: Position | None) -> Iterator[T]:
        """The ``items``, each of which is computed at this position when it is asked for."""
        while True:
            with self.given(at):
                item = next(items, None)
            if item is None:
                return
            yield item

    def evaluate(
        self,
        image: Tensor,
        at: Position | None = None,
        *,
        value: bool,
        gradient: bool,
        into: Gradients | None = None,
    ) -> tuple[Tensor, Tensor]:
        model = self.model
        image, unsharpened = model.sharpening.with_backward(image)
        with self.given(at):
            total, back = self._sum_of_blocks(image, model.transform(image), value, gradient, into)
            if back is None:
                return total, image
            if not model.is_opaque:
                model.unknowns.add_gradients(into, model.transform, image, back)
            return total, unsharpened(model.transform_adjoint(back))

    def _sum_of_blocks(
        self,
        image: Tensor,
        transformed: Tensor,
        value: bool,
        gradient: bool,
        into: Gradients | None,
    ) -> tuple[Tensor, Tensor | None]:
        """Φ, and its gradient in the transformed image."""
        total, back = image.new_zeros(len(image), dtype=torch.float64), None
        for block, fused in self._summands():
            part = None
            if fused is not None and not value:
                part = fused(transformed)
            else:
                integrals = block.projection.project(transformed)
                if value:
                    total = total + block.likelihood(integrals)
                if gradient:
                    along = block.likelihood.gradient(integrals)
                    part = block.projection.back_project(along)
                    block.unknowns.add_gradients(into, block.likelihood, integrals)
                    if self.model.is_opaque:
                        project = block.projection.project
                        self.model.unknowns.add_gradients(into, project, image, along)
            if part is not None:
                back = part if back is None else back + part
        return total, back

    def _summands(self) -> list[tuple[Block, LinearMap | None]]:
        """The blocks whose energies add up to Φ, each with a quicker way to its gradient."""
        raise NotImplementedError

    def total_counts(self) -> Tensor:
        sums = (own.counts.sum() for own in self.likelihoods)
        return sum(sums, start=next(sums))

    def back_projected_ratio(self, image: Tensor, at: Position | None = None) -> Tensor:
        with self.given(at):
            return self.model.back_project(
                own.factors * torch.where(mean > 0, own.counts / mean, 0)
                for own, mean in self.model.expected(image)
            )

    def hessian(self, image: Tensor, at: Position | None = None) -> LinearMap:
        weights = [
            torch.where(mean > 0, own.counts * (own.factors / mean) ** 2, 0)
            for own, mean in self.expected(image, at)
        ]
        return self.weighted_normal(weights, at)

    def weighted_normal(self, weights: list[Tensor], at: Position | None) -> LinearMap:
        """Multiplies by Aᵀ weights A. The weights come block by block, and are 0 in dead bins."""

        def product(change: Tensor) -> Tensor:
            with self.given(at):
                pairs = zip(weights, self.model.line_integrals(change), strict=True)
                return self.model.back_project(weight * integrals for weight, integrals in pairs)

        return product

    def gradient_noise(
        self, image: Tensor, generator: torch.Generator, normals: Iterator[Tensor] | None = None
    ) -> Tensor:
        """``normals`` are the ``(16, *bins)`` draws for each block, if they are made already."""
        like = image.expand(WIDTH, *image.shape[1:])
        noise = normals or (normal(own.live.shape, like, generator) for own in self.likelihoods)
        return self.back_project(
            torch.where(mean > 0, own.factors * own.counts.sqrt() / mean, 0) * next(noise)
            for own, mean in self.expected(image)
        )

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        for module in self._copies:
            module._apply(fn, recurse)
        return super()._apply(fn, recurse)
