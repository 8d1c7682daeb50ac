"""HMC against posteriors that are known in closed form."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse, stats

import torchpet as tp
from tests.own_parts import Identity, UnitNormal
from torchpet.analysis.diagnostics import mcse
from torchpet.kernels.chains import inner
from torchpet.kernels.layout import chains_innermost
from torchpet.model.assembly import assemble
from torchpet.model.gaussian import MaternField
from torchpet.model.target import Target
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.starts import spread_as_learnt


class Flat(tp.Prior):
    """Takes the Gaussian out again, which leaves a density that is flat in u = unit exp(z)."""

    def forward(self, z):
        return -self.gaussian(z) - z.flatten(1).sum(1).double()


def two_gamma_pixels(counts, sampler, **engine):
    return tp.reconstruct(
        tp.Scan(counts, np.zeros(1), np.arange(2.0), tp.Grid((1, 2))),
        operator=tp.Matrix(sparse.eye(2)),
        reparametrization=tp.Exp(),
        prior=Flat(variance=1, length=1, mean=0),
        sampler=sampler,
        engine=tp.Engine(**engine),
    )


def root_of_velocities(preconditioner, monkeypatch):
    """With unit vectors for its noise, the velocities are a root of their covariance."""
    fine, *coarse = preconditioner.scales
    sizes = [fine.numel(), sum(int(scale.count_nonzero()) for scale in coarse)]
    noise = iter(torch.eye(sum(sizes), dtype=torch.float64).split(sizes, dim=1))
    monkeypatch.setattr(
        "torchpet.sampling.preconditioner.normal", lambda shape, *_: next(noise).reshape(-1, *shape)
    )
    return preconditioner.draw(None, None).flatten(1)


def assert_moments(draws, mean, variance):
    draws = draws.reshape(*draws.shape[:2], -1)
    squares = (draws - mean) ** 2
    assert np.abs((draws.mean((0, 1)) - mean) / mcse(draws)).max() < 5.5
    assert np.abs((squares.mean((0, 1)) - variance) / mcse(squares)).max() < 5.5
    assert np.median(mcse(squares) / variance) < 0.05  # or the test would have no power


@pytest.mark.parametrize("modes", [None, 9])
def test_a_linear_gaussian_posterior(modes):
    rng = np.random.default_rng(0)
    a, y = rng.random((12, 20)) * (rng.random((12, 20)) < 0.4), rng.poisson(5, 12)
    result = tp.reconstruct(
        tp.Scan(y.reshape(3, 4), np.arange(3.0), np.arange(4.0), tp.Grid((4, 5))),
        operator=tp.Matrix(sparse.csr_matrix(a)),
        reparametrization=Identity(),
        prior=tp.TVGaussian(variance=2, length=1.5, mean=0.8, modes=modes),
        likelihood=UnitNormal(),
        engine=tp.Engine(chains=32, draws=200),
    )
    points = np.indices((4, 5)).reshape(2, -1).T
    values, vectors = np.linalg.eigh(2 * np.exp(-np.abs(points[:, None] - points).sum(-1) / 1.5))
    kept = slice(-(modes or 20), None)
    prior = vectors[:, kept] * values[kept] @ vectors[:, kept].T
    gain = prior @ a.T @ np.linalg.inv(a @ prior @ a.T + np.eye(12))
    mean = 0.8 + gain @ (y - a @ np.full(20, 0.8))
    assert_moments(result.draws, mean, np.diag(prior - gain @ a @ prior))


def test_a_kept_velocity_leaves_the_draws_exact_where_many_paths_are_rejected():
    counts = np.array([[1, 2]])
    result = two_gamma_pixels(
        counts, tp.HMC(path_length=0.1, target_acceptance=0.6), chains=256, draws=200
    )
    assert result.summary["acceptance"] < 0.75
    assert_moments(result.draws, counts.ravel() + 1, counts.ravel() + 1)


def test_a_poisson_count_for_each_pixel_gives_gamma_laws():
    counts = np.array([[1, 2, 3], [7, 20, 150]])
    result = tp.reconstruct(
        tp.Scan(
            counts, np.arange(2.0), np.arange(3.0), tp.Grid((2, 3)), factors=np.full((2, 3), 2)
        ),
        operator=tp.Matrix(sparse.eye(6)),
        reparametrization=tp.Exp(),
        prior=Flat(variance=1, length=1, mean=0),
        engine=tp.Engine(chains=32, draws=300),
    )
    law = stats.gamma(counts.ravel() + 1, scale=0.5)
    assert_moments(result.draws, law.mean(), law.var())
    mass = law.cdf(result.hpdi_high.ravel()) - law.cdf(result.hpdi_low.ravel())
    assert np.abs(mass - 0.95).max() < 6 * math.sqrt(0.05 * 0.95 / result.ess.min())


@pytest.mark.parametrize(("shape", "high_pass"), [((5, 7), 0), ((3, 4, 5), 0), ((3, 4, 5), 0.5)])
def test_velocities_have_the_preconditioner_as_their_covariance(shape, high_pass):
    generator, size = torch.Generator().manual_seed(0), math.prod(shape)
    preconditioner = Multilevel(MaternField(tp.Grid(shape)))
    preconditioner.high_pass = high_pass
    uneven = torch.linspace(0.3, 3, size).reshape(shape)
    preconditioner = preconditioner.learnt(
        uneven * torch.randn(16, *shape, generator=generator), 1.0
    )
    unit = torch.eye(size).reshape(size, *shape)
    tripled = preconditioner.rescaled(torch.full(shape, 3.0))
    torch.testing.assert_close(tripled(unit), 3 * preconditioner(unit))
    matrix = preconditioner(unit).flatten(1)
    torch.testing.assert_close(matrix, matrix.T)
    draws = preconditioner.draw(torch.zeros(20_000, *shape), generator).flatten(1)
    error = ((matrix.diag()[:, None] * matrix.diag() + matrix**2) / len(draws)).sqrt()
    assert ((draws.T @ draws / len(draws) - matrix) / error).abs().max() < 6


@pytest.mark.parametrize("modes", [None, 40])
def test_deflated_velocities_keep_the_kinetic_energy_exact(modes, monkeypatch):
    scan = tp.simulate("paper", image_size=12, views=8, length_unit="pixel", factor=50)
    prior = tp.TVGaussian(variance=2, length=0.128, modes=modes)
    posterior = assemble(scan, None, tp.Erf(), prior, dtype=torch.float64)
    target, generator = Target(posterior), torch.Generator().manual_seed(0)
    preconditioner = Multilevel(target.gaussian)
    preconditioner = preconditioner.learnt(
        torch.randn(16, 12, 12, generator=generator).double(), 1.0
    )
    preconditioner = preconditioner.deflated(target.misfit_gradient, posterior.start[0])
    assert len(preconditioner.deflation.kept) > 5

    root = root_of_velocities(preconditioner, monkeypatch)
    unit = torch.eye(144, dtype=torch.float64).reshape(144, 12, 12)
    matrix = preconditioner(target.gaussian.project(unit)).flatten(1)
    torch.testing.assert_close(root.T @ root, matrix)


def test_slabs_soften_a_tall_stack_and_keep_the_kinetic_energy_exact(monkeypatch):
    shape, generator = (24, 4, 4), torch.Generator().manual_seed(0)
    unit = torch.eye(384, dtype=torch.float64).reshape(384, *shape)

    def misfit_gradient(z):  # each plane's total is measured, and two halves' difference
        sides = torch.tensor([1, 1, -1, -1]).to(z)
        return 50 * (z.sum((2, 3), True) + sides * (z * sides).sum((2, 3), True)).expand_as(z)

    def stiffest(preconditioner):
        product = preconditioner(misfit_gradient(unit).clone()).flatten(1)
        return torch.linalg.eigvals(product).real.max()

    gradients = torch.randn(16, *shape, generator=generator).double()
    plain = Multilevel(MaternField(tp.Grid(shape))).learnt(gradients, 1.0)
    soft = plain.deflated(misfit_gradient, gradients[0])
    assert len(soft.slabs.reductions) == 3 and stiffest(soft) < stiffest(plain) / 10

    single = Multilevel(MaternField(tp.Grid(shape))).learnt(gradients.float(), 1.0)
    single.slabs.load_state_dict(
        {name: [x.float() for x in own] for name, own in soft.slabs.state_dict().items()}
    )
    for chains in (16, 5):  # the kernels work on slabs in place, or on padded copies
        found = single(chains_innermost(gradients[:chains].float()))
        torch.testing.assert_close(found.double(), soft(gradients[:chains]), rtol=0, atol=1e-3)

    root = root_of_velocities(soft, monkeypatch)
    torch.testing.assert_close(root.T @ root, soft(unit).flatten(1))


@pytest.mark.parametrize("factor", [0.1, 3.0, 100.0])
def test_starts_have_about_the_posterior_s_width_whatever_the_prior_s(factor):
    """Each pixel is measured on its own, far better on the left than on the right."""
    gains = factor * np.tile(np.repeat([10.0, 1.0], 12), 24)
    scan = tp.Scan(np.ones((24, 24)), np.arange(24) / 8, np.arange(24.0), tp.Grid((24, 24)))
    prior = tp.TVGaussian(variance=50, length=0.01)
    posterior = assemble(scan, tp.Matrix(sparse.diags(gains)), Identity(), prior, UnitNormal())
    z = spread_as_learnt(posterior, 64, torch.Generator().manual_seed(0))["z"]
    ratios = z.std(0).numpy() * np.sqrt(gains**2 + 1 / 50).reshape(24, 24)
    assert 0.7 < ratios[:, :6].mean() < 2 and 0.7 < ratios[:, -6:].mean() < 2


def test_starts_stay_within_a_broad_prior_where_the_map_would_overflow():
    scan = tp.simulate(image_size=16, views=2, counts=300)
    prior = tp.TVGaussian(variance=25, length=0.01)
    posterior = assemble(scan, reparametrization=tp.Exp(), prior=prior)
    z = spread_as_learnt(posterior, 16, torch.Generator().manual_seed(0))["z"]
    assert 0 < z.std(0).min() and z.std(0).max() < 15
    assert Target(posterior).energy_and_gradient(z)[0].isfinite().all()


def test_a_subclass_may_add_a_move_that_knows_nothing_of_the_velocity():
    class Nudged(tp.HMC):
        def step(self, state, generator):
            moved = self.init(state.z + 0.1 * torch.randn(state.z.shape, generator=generator))
            state, _ = tp.metropolis(state, moved, state.energy - moved.energy, generator)
            return super().step(state, generator)

    counts = np.array([[3, 9]])
    result = two_gamma_pixels(counts, Nudged(), chains=128, draws=80)
    assert_moments(result.draws, counts.ravel() + 1, counts.ravel() + 1)


def test_a_non_finite_energy_is_a_counted_rejection():
    class Walled(tp.Prior):
        def forward(self, z):
            return torch.where(z[:, 0, 0] > 3.1, math.nan, 0 * inner(z, z))

    result = tp.reconstruct(
        tp.Scan(np.full((2, 2), 16), np.arange(2.0), np.arange(2.0), tp.Grid((2, 2))),
        operator=tp.Matrix(sparse.eye(4)),
        reparametrization=tp.Exp(unit=1.0),
        prior=Walled(variance=0.01, length=0.1, mean=3.0),
        engine=tp.Engine(chains=16, draws=100),
    )
    assert result.summary["divergences"] > 0
    assert np.isfinite(result.draws).all() and result.draws[..., 0, 0].max() <= math.exp(3.1001)
