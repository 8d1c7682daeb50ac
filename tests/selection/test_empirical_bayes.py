import dataclasses

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from scipy.ndimage import gaussian_filter

import torchpet as tp
from tests.own_parts import Identity, UnitNormal
from torchpet.analysis.maps import psnr
from torchpet.model.gaussian import MaternField
from torchpet.selection import empirical_bayes


def test_variance_and_length_reach_the_top_of_a_known_evidence():
    field = MaternField(tp.Grid((32, 32)))
    field.define(9.0, 2.0, 20.0)
    white, noise = torch.randn(2, 1, 32, 32, generator=torch.Generator().manual_seed(5)).double()
    y = field.field(white) + noise
    squares = field.analyse(y - 20)[0].numpy() ** 2

    def minus_log_evidence(logs):
        total = np.exp(logs[0]) * field.spectrum(np.exp(logs[1])).numpy() + 1
        return (np.log(total) + squares / total).sum() / 2

    with pytest.warns(tp.InputWarning):
        scan = tp.Scan(y[0].numpy(), np.arange(32) / 11, np.arange(32.0), tp.Grid((32, 32)))
    learnt = tp.reconstruct(
        scan,
        operator=tp.Matrix(sparse.eye(1024)),
        reparametrization=Identity(),
        prior=tp.Matern(mean=20, edge_weight=0),
        likelihood=UnitNormal(),
        engine=tp.Engine(warmup=0, draws=4),
    ).summary["hyperparameters"]
    best = optimize.minimize(minus_log_evidence, [2, 0.5], method="Nelder-Mead")
    # Within the 99.9% likelihood region of two parameters; twice the variance is far outside it.
    assert minus_log_evidence(np.log([learnt["variance"], learnt["length"]])) - best.fun < 6.9
    assert minus_log_evidence(best.x + [np.log(2), 0]) - best.fun > 20


@pytest.mark.parametrize(
    ("phantom", "smoothing"), [("body", "auto"), ("smooth_brain", "auto"), ("smooth_brain", 4.0)]
)
def test_the_default_settles_and_beats_filtered_mlem(phantom, smoothing):
    scan = tp.simulate(phantom, image_size=64, views=30, counts=400_000, variant=7)
    blind = dataclasses.replace(scan, truth=None)
    shape, engine = tp.Softplus(smoothing=smoothing), tp.Engine(warmup=6, draws=12)
    result = tp.reconstruct(blind, reparametrization=shape, engine=engine)
    assert not result.summary["notes"]
    images = [tp.mlem(blind, iterations=n) for n in (8, 16, 32, 64)]
    rivals = [gaussian_filter(u, sigma) for u in images for sigma in (0, 0.4, 0.6, 0.9, 1.3)]
    assert psnr(result.mean, scan.truth) > max(psnr(u, scan.truth) for u in rivals)


def test_learning_that_is_cut_off_while_it_drifts_says_so(monkeypatch):
    for name in ("_LEAST_STEPS", "_MOST_STEPS"):
        monkeypatch.setattr(empirical_bayes, name, 13)
    scan = tp.simulate("body", image_size=24, views=16, counts=500_000)
    result = tp.reconstruct(scan, engine=tp.Engine(warmup=0, draws=4))
    assert "had not settled" in result.summary["notes"][0]


def test_a_few_counts_give_wide_intervals_and_a_note():
    scan = tp.simulate("body", image_size=8, views=6, counts=5, seed=1)
    result = tp.reconstruct(scan, engine=tp.Engine(warmup=20, draws=30))
    totals = result.draws.sum((2, 3))
    assert totals.std() / totals.mean() > 0.6 / np.sqrt(scan.counts.sum())
    assert "too few to learn" in result.summary["notes"][0]


def test_a_frozen_model_gives_the_same_posterior_again():
    scan = tp.simulate("body", image_size=16, views=12, counts=500_000)
    first = tp.reconstruct(scan, engine=tp.Engine(draws=40))
    again = tp.reconstruct(scan, engine=tp.Engine(draws=40), model_from=first.folder, seed=1)
    assert again.summary["posterior_id"] == first.summary["posterior_id"]
    assert again.summary["ess_median"] > first.summary["ess_median"] / 2
    error = np.hypot(*(result.sd / np.sqrt(result.ess) for result in (first, again)))
    assert np.quantile(np.abs(again.mean - first.mean) / error, 0.9) < 4
