"""Learning the Gaussian with a user's term in place."""

import numpy as np
import pytest
import torch
from scipy import optimize, sparse

import torchpet as tp
from tests.commands import skip_reports
from tests.own_parts import Identity, UnitNormal
from torchpet.jobs import estimates
from torchpet.kernels.separable import laplacian_spectrum
from torchpet.model.gaussian import MaternField

SIZE, MEAN, VARIANCE, LENGTH, BETA = 32, 20.0, 9.0, 1.0, 0.1


class Membrane(tp.Term):
    """β/2 Σ (z - z')² over neighbours, which is diagonal in the Matérn field's modes."""

    def forward(self, z):
        steps = torch.cat([z.diff(dim=axis).flatten(1) for axis in (1, 2)], dim=1)
        return BETA / 2 * (steps**2).sum(1, dtype=torch.float64)


@pytest.fixture(autouse=True)
def _no_reports(monkeypatch):
    skip_reports(monkeypatch)


def learnt_variance(y, term):
    with pytest.warns(tp.InputWarning):
        scan = tp.Scan(y, np.arange(SIZE) / 11, np.arange(SIZE), tp.Grid((SIZE, SIZE)))
    return tp.reconstruct(
        scan,
        operator=tp.Matrix(sparse.eye(SIZE**2)),
        reparametrization=Identity(),
        prior=tp.Matern(length=LENGTH, mean=MEAN, edge_weight=0, terms=[term]),
        likelihood=UnitNormal(),
        engine=tp.Engine(warmup=0, draws=4),
    ).summary["hyperparameters"]["variance"]


def test_the_variance_reaches_the_top_of_the_evidence_with_the_term():
    field = MaternField(tp.Grid((SIZE, SIZE)))
    field.define(VARIANCE, LENGTH, MEAN)
    spectrum, rates = field.spectrum(LENGTH).numpy(), laplacian_spectrum(SIZE).numpy()

    def of_the_data(log_variance, beta):
        """The variance of each of their modes."""
        return 1 + 1 / (np.exp(-log_variance) / spectrum + beta * (rates[:, None] + rates))

    modes = np.random.default_rng(5).normal(0, of_the_data(np.log(VARIANCE), BETA) ** 0.5)
    y = field.field(torch.from_numpy(modes)[None] / field.scales)[0].numpy()

    def minus_log_evidence(log_variance, beta=BETA):
        total = of_the_data(log_variance, beta)
        return (np.log(total) + modes**2 / total).sum() / 2

    best, blind = (
        optimize.minimize_scalar(minus_log_evidence, bounds=(-2, 6), args=(beta,))
        for beta in (BETA, 0)
    )
    # Within the 95% likelihood interval. The best variance without the term is far outside it.
    assert minus_log_evidence(np.log(learnt_variance(y, Membrane()))) - best.fun < 1.92
    assert minus_log_evidence(blind.x) - best.fun > 10


def test_a_term_that_pulls_the_mean_away_does_not_swell_the_variance():
    field, rng, pull = MaternField(tp.Grid((SIZE, SIZE))), np.random.default_rng(1), 0.3
    field.define(VARIANCE, LENGTH, MEAN)
    spectrum, offsets = field.spectrum(LENGTH).numpy(), rng.normal(0, 3, (SIZE, SIZE))

    def image(modes):
        return field.field(torch.from_numpy(modes)[None] / field.scales)[0]

    def of_the_data(log_variance):
        variance = 1 / (np.exp(-log_variance) / spectrum + pull)
        return variance * pull * offsets, 1 + variance

    def minus_log_evidence(log_variance):
        mean, total = of_the_data(log_variance)
        return (np.log(total) + (modes - mean) ** 2 / total).sum() / 2

    class Toward(tp.Term):
        def forward(self, z):
            return pull / 2 * ((z - centre.to(z)) ** 2).sum((1, 2)).double()

    mean, total = of_the_data(np.log(VARIANCE))
    centre, modes = image(offsets), rng.normal(mean, total**0.5)
    best = optimize.minimize_scalar(minus_log_evidence, bounds=(-2, 6))
    learnt = learnt_variance(image(modes).numpy(), Toward())
    assert minus_log_evidence(np.log(learnt)) - best.fun < 5.4  # the 99.9% likelihood interval
    assert minus_log_evidence(best.x + np.log(4)) - best.fun > 20


def test_map_estimate_learns_what_reconstruct_does(monkeypatch):
    scan = tp.simulate(image_size=12, views=10, counts=50_000)
    result = tp.reconstruct(scan, prior=Membrane(), engine=tp.Engine(warmup=0, draws=4), seed=3)
    monkeypatch.setattr(estimates, "_minimum", lambda posterior, *_: posterior.hyperparameters)
    assert tp.map_estimate(scan, prior=Membrane()) == result.summary["hyperparameters"]
