"""The posterior predictive p-value p_b: whether the model could have given these counts."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.kernels.poisson import poisson_energy
from torchpet.model.data.term import Cells
from torchpet.model.posterior import Posterior
from torchpet.selection.pooling import halved

_FEWEST = 5  # counts that a pool must expect, for the χ² law


class Fit(NamedTuple):
    """p_b in its two forms, and the posterior mean of the expected counts, NaN in dead bins."""

    chi2: float
    replicate: float
    form: str  # the one that is valid for the scan
    expected: Tensor

    @property
    def p_b(self) -> float:
        return self.replicate if self.form == "replicate" else self.chi2


def _form(means: Tensor) -> str:
    """The χ² law needs means well above zero: 80% of them at least 5, and all but 2% at least 1."""
    enough = (means < 5).double().mean() <= 0.2 and (means < 1).double().mean() <= 0.02
    return "chi2" if enough else "replicate"


def _discrepancies(cells: Cells, generator: torch.Generator) -> Tensor:
    """Pearson's D = Σ (y - θ)²/θ, the number of its terms, and half of two deviances.

    The deviances are of y and of a replicate, which means that are only estimates cannot give.
    """
    counts, expected, live, variance = cells
    spread = expected if variance is None else expected + variance
    pearson = torch.where(live & (expected > 0), (counts - expected) ** 2 / spread, 0)
    pearson = pearson.flatten(1).sum(1, dtype=torch.float64)
    observed = replicated = torch.full_like(pearson, math.nan)
    if variance is None:
        redrawn = torch.poisson(expected.clamp_min(0), generator)
        one, zero = torch.ones_like(counts), torch.zeros_like(counts)
        observed = poisson_energy(expected, torch.stack([counts, one, zero]))
        terms = expected - redrawn + torch.xlogy(redrawn, redrawn / expected.clamp_min(1e-30))
        replicated = terms.flatten(1).sum(1, dtype=torch.float64)
    return torch.stack([pearson, live.sum().expand_as(pearson), observed, replicated])


def cells_of(posterior: Posterior, draw: Mapping[str, Tensor]) -> Iterator[Cells]:
    """What the tests of fit compare, for a batch of draws as ``Posterior.reported`` gives them."""
    data = posterior.data
    whites = {name: u.whiten(draw[name]) for name, u in data.unknowns.by_name.items()}
    for cells in data.cells(posterior.apparent(draw), whites):
        yield cells if cells.variance is None else _well_filled(cells)


def _well_filled(pools: Cells) -> Cells:
    return pools._replace(live=pools.live & (pools.expected.mean(0) >= _FEWEST))


@torch.no_grad()
def predictive_fit(
    posterior: Posterior,
    batches: Iterable[Mapping[str, Tensor]],
    generator: torch.Generator,
    pool: bool = False,
    observe: Callable[[Cells], None] = lambda cells: None,
) -> Fit:
    """Average over batches, all of one size, of draws as ``Posterior.reported`` gives them.

    The χ² form is 1 - F(D), with F the χ² law of the live cells. The replicate form is whether
    counts drawn from θ have at least the deviance of y. Cells whose means are estimates have only
    the first, which is then called pooled. With no live cell, p_b is NaN.

    With ``pool``, bins are summed four at a time along each axis, and the form is pooled too. That
    spares a scan with millions of bins its replicates. ``observe`` is shown each block of cells
    before that, so that it need not project the draws again.
    """
    pooled = False
    chi2, replicate, total = [], [], posterior.start.new_zeros(())
    for draw in batches:
        sums, means = [], []
        for cells in cells_of(posterior, draw):
            observe(cells)
            means.append(torch.where(cells.live, cells.expected.mean(0), math.nan))
            if pool and cells.variance is None:
                cells = halved(halved(cells))
                cells = _well_filled(cells._replace(variance=torch.zeros_like(cells.expected)))
            pooled = cells.variance is not None
            sums.append(_discrepancies(cells, generator))
        pearson, terms, observed, replicated = torch.stack(sums).sum(0)
        level = torch.special.gammaincc(terms / 2, pearson / 2).mean()
        chi2.append(float(level) if terms.all() else math.nan)
        replicate.append(math.nan if pooled else float((replicated >= observed).double().mean()))
        total = total + torch.cat(means)
    mean = total / len(chi2)
    form = "pooled" if pooled else _form(mean[~mean.isnan()])
    return Fit(sum(chi2) / len(chi2), sum(replicate) / len(chi2), form, mean)
