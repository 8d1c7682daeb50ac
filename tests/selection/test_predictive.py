import numpy as np
import pytest
import torch
from scipy import sparse, special, stats

import torchpet
from torchpet.model.assembly import assemble
from torchpet.selection.predictive import predictive_fit


def fit(counts, means, mask=None, pool=False):
    """p_b of draws of θ, ``(draw, bin)``, through an operator that is the identity."""
    size = len(counts)
    scan = torchpet.Scan([counts], [0.0], np.arange(size), torchpet.Grid((1, size)), mask=mask)
    posterior = assemble(scan, torchpet.Matrix(sparse.identity(size)))
    batches = torch.tensor(means, dtype=torch.float32)[:, None].chunk(2)
    return predictive_fit(
        posterior, [{"image": batch} for batch in batches], torch.Generator().manual_seed(0), pool
    )


def test_the_chi2_form_averages_pearsons_test_over_the_live_bins():
    rng = np.random.default_rng(0)
    counts, means = rng.poisson(30, 50), rng.uniform(28, 32, (8, 50))
    live = np.arange(50) % 5 > 0
    discrepancy = ((counts - means) ** 2 / means)[:, live].sum(1)
    found = fit(counts, means, live[None])
    assert found.form == "chi2"
    assert found.p_b == pytest.approx(stats.chi2.sf(discrepancy, 40).mean(), rel=1e-4)


def test_the_replicate_form_matches_an_enumeration_of_all_counts():
    counts, means, draws = np.array([0, 2, 1]), np.array([0.21, 0.64, 1.73]), 20_000
    every = np.indices((15, 15, 15)).reshape(3, -1).T
    larger = special.kl_div(every, means).sum(1) >= special.kl_div(counts, means).sum()
    exact = stats.poisson.pmf(every, means).prod(1) @ larger
    found = fit(counts, np.tile(means, (draws, 1)))
    assert found.form == "replicate"
    assert found.p_b == pytest.approx(exact, abs=5 * (exact * (1 - exact) / draws) ** 0.5)


def test_empty_bins_cannot_hide_a_poor_fit():
    counts, means = np.repeat([0, 30], [180, 20]), np.repeat([1e-3, 20.0], [180, 20])
    found = fit(counts, np.tile(means, (64, 1)))
    assert found.chi2 > 0.99
    assert found.p_b < 0.01


def test_the_pooled_form_is_pearsons_test_of_sums_of_four_live_bins():
    rng = np.random.default_rng(0)
    counts, means = rng.poisson(3, 202), rng.uniform(2.9, 3.1, (8, 202))
    live = np.arange(202) % 7 > 0
    sums, expected = (np.add.reduceat(x * live, np.arange(0, 202, 4), -1) for x in (counts, means))
    discrepancy = ((sums - expected) ** 2 / expected).sum(1)
    found = fit(counts, means, live[None], pool=True)
    assert found.form == "pooled"
    assert found.p_b == pytest.approx(stats.chi2.sf(discrepancy, 51).mean(), rel=1e-4)
    np.testing.assert_allclose(found.expected[0, live], means.mean(0)[live], rtol=1e-5)
