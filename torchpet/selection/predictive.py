"""The posterior predictive p-value p_b: whether the model could have given these counts."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.poisson import poisson_energy
from torchpet.model.posterior import Posterior
from torchpet.scan import Lines, Scan, pools

_FEWEST = 5  # counts that a pool must expect, and lines that must stand for it, for the χ² law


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


def _discrepancies(counts: Tensor, expected: Tensor, redrawn: Tensor) -> Tensor:
    """Pearson's D = Σ (y - θ)²/θ, and half the deviances of y and of the replicate."""
    pearson = torch.where(expected > 0, (counts - expected) ** 2 / expected, 0)
    one, zero = torch.ones_like(counts), torch.zeros_like(counts)
    observed = poisson_energy(expected, torch.stack([counts, one, zero]))
    terms = expected - redrawn + torch.xlogy(redrawn, redrawn / expected.clamp_min(1e-30))
    sums = [x.flatten(1).sum(1, dtype=torch.float64) for x in (pearson, terms)]
    return torch.stack([sums[0], observed, sums[1]])


@torch.no_grad()
def predictive_fit(
    posterior: Posterior, batches: Iterable[Mapping[str, Tensor]], generator: torch.Generator
) -> Fit:
    """Average over batches, all of one size, of draws as ``Posterior.reported`` gives them.

    The χ² form is 1 - F(D), with F the χ² law of the live bins. The replicate form is whether
    counts drawn from θ have at least the deviance of y.
    """
    data = posterior.data
    live = torch.cat([own.live for own in data.likelihoods])
    chi2, replicate, total = [], [], posterior.start.new_zeros(live.shape)
    for draw in batches:
        whites = {name: u.whiten(draw[name]) for name, u in data.unknowns.by_name.items()}
        sums, means = [], []
        with data.unknowns.holding(whites):
            for likelihood, expected, redrawn in data.replicates(draw["image"], generator):
                sums.append(_discrepancies(likelihood.counts, expected, redrawn))
                means.append(expected.mean(0))
        pearson, observed, replicated = torch.stack(sums).sum(0)
        chi2.append(float(torch.special.gammaincc(live.sum().double() / 2, pearson / 2).mean()))
        replicate.append(float((replicated >= observed).double().mean()))
        total += torch.cat(means)
    mean = torch.where(live, total / len(chi2), math.nan)
    return Fit(sum(chi2) / len(chi2), sum(replicate) / len(chi2), _form(mean[live]), mean)


@torch.no_grad()
def pooled_fit(posterior: Posterior, scan: Scan, batches: Iterable[Mapping[str, Tensor]]) -> Fit:
    """The χ² form for a list's pools, whose variance includes that of the sample of lines.

    The counts' mean over the draws is NaN for a list with no sample, and so is p_b.
    """
    if scan.sample is None:
        return Fit(math.nan, math.nan, "pooled", torch.full(pools.SHAPE, math.nan))
    data, sample, like = posterior.data, pools.Sample.of(scan.sample), posterior.start
    projection = Lines(sample.first, sample.second).projection(scan.grid)
    index = torch.from_numpy(pools.pools(sample.first, sample.second, scan.grid)).to(like.device)
    factors, background, chance = torch.from_numpy(np.stack(sample[2:])).to(like)
    counts = torch.from_numpy(scan.fitted_counts()).to(like).flatten()

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(counts) + 1).index_add(1, index, values)[:, :-1]

    stands = summed(1 + _FEWEST * (chance[None] == 1).to(like))[0] >= _FEWEST
    levels, means = [], []
    for draw in batches:
        whites = {name: u.whiten(draw[name]) for name, u in data.unknowns.by_name.items()}
        with data.unknowns.holding(whites):
            trues = factors * projection.project(data.blurred(draw["image"]))
        scale = draw.get("background_scale", like.new_ones(1))[:, None]
        shares = (trues + scale * background) / chance
        mean = summed(shares)
        used = stands & (mean.mean(0) >= _FEWEST)
        pearson = (counts - mean) ** 2 / (mean + summed(shares**2 * (1 - chance)))
        pearson = pearson[:, used].double().sum(1)
        levels.append(float(torch.special.gammaincc(used.sum().double() / 2, pearson / 2).mean()))
        means.append(torch.where(used, mean.mean(0), math.nan))
    p_b = sum(levels) / len(levels) if used.any() else math.nan
    return Fit(p_b, math.nan, "pooled", torch.stack(means).mean(0).reshape(pools.SHAPE))
