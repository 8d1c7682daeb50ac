"""The likelihood of a list, which has only the bins in which something was counted."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.chains import normal
from torchpet.kernels.lanes import WIDTH
from torchpet.linalg import LinearMap
from torchpet.model.data.all_lines import AllLines, bins_per_line, histogram, whole_lines
from torchpet.model.data.binned import BinnedData
from torchpet.model.data.term import Cells, LocalData, Summed
from torchpet.model.data.totals import Totals
from torchpet.model.forward.model import Block, ForwardModel, Parts, crossing_lines
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.operators import Radon
from torchpet.model.unknowns import Position, Unknowns
from torchpet.scan import Scan, pools

_FEWEST_LINES = 5  # of the sample, that must stand for a pool unless it has them all
_REFERENCE = 1e-7  # see ``ListModeData.fix_constant``


def _with_background(scan: Scan, crossing: np.ndarray) -> np.ndarray:
    """The total background is that of all lines, so events beside the image count too."""
    live = crossing_lines(scan, crossing)
    if scan.background is None:
        return live
    return live | (scan.background > 0) & (True if scan.mask is None else scan.mask)


class _OfEvents(Likelihood):
    """What counts add to the energy of their bins when empty. For Poisson's, -Σ y ln θ."""

    def __init__(self, counted: Likelihood, empty: Likelihood | None) -> None:
        super().__init__()
        self.counted: Any = counted
        self.empty = empty

    def forward(self, projection: Tensor) -> Tensor:
        if self.empty is None:
            return self.counted.of_events(projection)
        return self.counted(projection) - self.empty(projection)

    def gradient(self, projection: Tensor) -> Tensor:
        if self.empty is None:
            return self.counted.gradient_of_events(projection)
        return self.counted.gradient(projection) - self.empty.gradient(projection)


class ListData(LocalData):
    """A list has no bins to compare with their means, so its events are pooled for that."""

    def __init__(self, scan: Scan, parts: Parts, model: ForwardModel) -> None:
        super().__init__(scan, model)
        self._parts = parts
        self._sampled: tuple[Scan, ForwardModel, AllLines] | None = None

    def sample_means(self, whole: Scan, image: Tensor, at: Position | None) -> Tensor | None:
        if self._sampled is None or self._sampled[0] is not whole:
            lines = whole_lines(whole, bins_per_line(whole) or 1.0)
            if lines is None or not lines.has_data:
                return None
            parts = self._parts._replace(device=image.device, dtype=image.dtype)
            if not _projects_any_lines(parts, lines.scan):
                return None
            self._sampled = whole, ForwardModel(lines.scan, parts, _with_background), lines
        _, model, lines = self._sampled
        means = [own.live * mean for own, mean in self.each(model.expected(image), at)]
        return torch.cat(means, 1) * torch.from_numpy(lines.weights).to(image)

    def cells(
        self, image: Tensor, at: Position | None = None, whole: Scan | None = None
    ) -> Iterator[Cells]:
        """A pool's mean is estimated from the sample of lines, whose error it carries."""
        whole = whole or self.scan
        if (means := self.sample_means(whole, image, at)) is None:
            nothing = image.new_zeros(len(image), *pools.SHAPE)
            yield Cells(nothing[0], nothing, nothing[0].bool(), nothing)
            return
        sample = pools.Sample.of(np.asarray(whole.sample))
        index = torch.from_numpy(pools.pools(sample.first, sample.second, whole.grid))
        chance = torch.from_numpy(sample.chance).to(image)

        def summed(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(values), math.prod(pools.SHAPE) + 1)
            sums = sums.index_add(1, index.to(image.device), values)
            return sums[:, :-1].reshape(-1, *pools.SHAPE)

        known = summed(1 + _FEWEST_LINES * (chance[None] == 1).to(image))[0] >= _FEWEST_LINES
        counts = torch.from_numpy(whole.fitted_counts()).to(image)
        yield Cells(counts, summed(means), known, summed(means**2 * (1 - chance)))


def _projects_any_lines(parts: Parts, scan: Scan) -> bool:
    """A system matrix, say, fits only the bins that it was made for."""
    if type(parts.operator) is Radon:
        return True
    try:
        flat = torch.ones(1, *scan.grid.shape, device=parts.device, dtype=parts.dtype)
        return parts.operator_on(scan)(flat).shape[1:] == scan.counts.shape
    except (ValueError, RuntimeError, IndexError, AttributeError):
        return False


class ListModeData(ListData):
    """Φ(u) = Σ θ over all the scanner's lines - Σ y ln θ over the events.

    The first sum is ``Totals``, and needs no pass over those lines. With ``lines``, only the
    events and the lines that cross the image count, as in a binned scan. A sensitivity that is
    ``own`` is the operator's already.
    """

    def __init__(
        self, scan: Scan, parts: Parts, lines: AllLines | None = None, own: bool = False
    ) -> None:
        model = ForwardModel(scan, parts, _with_background if lines is None else crossing_lines)
        super().__init__(scan, parts, model)
        if lines is not None:
            crossed = ForwardModel(lines.scan, parts._replace(likelihood=Poisson())).blocks
            live = np.concatenate([block.likelihood.live.cpu().numpy() for block in crossed])
            lines = lines._replace(weights=lines.weights * live)
        self._totals = Totals(scan, parts, model, lines, model.is_opaque and not own)
        self._copies += self._totals.modules
        self._blocks = [*map(self._of_events, model.blocks), (self._totals.block, None)]

    def _of_events(self, block: Block) -> tuple[Block, LinearMap | None]:
        counted, empty, fuse = block.likelihood, None, block.projection.fused_gradient
        if not counted.is_plain:
            scan = block.projection.scan
            scan = scan.with_bins(counts=np.zeros(scan.counts.shape))
            self._copies.append(
                empty := self._parts.likelihood_on(scan, counted.live.cpu().numpy())
            )
        energy = _OfEvents(counted, empty)
        fused = fuse(counted.bins, of_events=True) if fuse and counted.is_fixed else None
        return block._replace(likelihood=energy, unknowns=Unknowns(energy)), fused

    def fix_constant(self, summed: Summed) -> None:
        """Φ is defined up to a constant, and stored runs have recorded energies with this one.

        It takes each θ in a unit in which the events' own add up to at most a ten-millionth of all.
        """
        scan, grid = self.scan, self.scan.grid
        factors = scan.counts.size if scan.factors is None else scan.factors.sum()
        seen, factors = summed(np.array([np.asarray(scan.sensitivity).sum(), factors], float))
        unit = _REFERENCE * seen / (factors * math.hypot(*np.multiply(grid.shape, grid.spacing)))
        counts = sum(float(own.counts.sum(dtype=torch.float64)) for own in self.likelihoods)
        self._totals.energy.constant = -math.log(unit) * counts * self._temperature()

    def _temperature(self) -> float:
        """What multiplies -Σ y ln θ."""
        own, energy = self.likelihood, self._blocks[0][0].likelihood
        if own.is_plain:
            return 1.0
        ones = torch.ones_like(own.counts)
        both = torch.stack([ones, 1e3 * ones]) / own.factors.max()
        logs = torch.xlogy(own.counts, own.expected(both)).flatten(1).sum(1, dtype=torch.float64)
        return float((-energy(both).diff() / logs.diff()).nan_to_num(1, 1, 1))

    def _summands(self) -> list[tuple[Block, LinearMap | None]]:
        return self._blocks

    def sensitivity(self, at: Position | None = None) -> Tensor:
        with self.given(at):
            return self._totals.sensitivity()

    def background_total(self, at: Position | None = None) -> Tensor | None:
        if self.scan.background_total is None and np.any(self.scan.background):
            return None
        with self.given(at):
            return self._totals.background()

    def gradient_noise(
        self, image: Tensor, generator: torch.Generator, normals: Iterator[Tensor] | None = None
    ) -> Tensor:
        noise = super().gradient_noise(image, generator, normals)
        # Stored runs with labels are set up again from this stream, and drew so many more.
        normal(image.shape[1:-1], image.expand(WIDTH, *image.shape[1:]), generator)
        return noise


class HistogrammedData(ListData):
    """A list whose components need every line's own counts. Its scanner has few enough lines."""

    def __init__(self, scan: Scan, parts: Parts, lines: AllLines) -> None:
        super().__init__(scan, parts, ForwardModel(scan, parts))
        self._copies.append(BinnedData(histogram(scan, lines), parts))

    @property
    def _binned(self) -> Any:
        return self._copies[0]

    def evaluate(self, image: Tensor, at: Position | None = None, **asked: Any) -> Any:
        with self.given(at):
            return self._binned.evaluate(image, **asked)

    def sensitivity(self, at: Position | None = None) -> Tensor:
        with self.given(at):
            return self._binned.sensitivity()

    def background_total(self, at: Position | None = None) -> Tensor | None:
        with self.given(at):
            return self._binned.background_total()
