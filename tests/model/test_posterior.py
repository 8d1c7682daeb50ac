"""The components' values against dense formulas, and their gradients against autograd."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import torchpet as tp
from torchpet.kernels.chains import normal
from torchpet.model.assembly import assemble
from torchpet.model.component import pull_back
from torchpet.model.edges import Edges
from torchpet.model.links import links_for
from torchpet.model.target import Target


def small_scan(shape, pixel_size=1.5):
    rng = np.random.default_rng(1)
    size = (*shape[:-2], 9, 13)
    return tp.Scan(
        rng.poisson(4, size) * (np.abs(np.arange(13) - 6) < 3),
        np.linspace(0, 3, 9),
        np.linspace(-6, 6, 13) * pixel_size,
        tp.Grid(shape, pixel_size, 2.5),
        factors=rng.uniform(0.5, 2, size),
        background=rng.uniform(0, 1, size),
        mask=rng.random(size) > 0.1,
    )


def around(posterior, chains=3):
    gaussian, start = posterior.prior.gaussian, posterior.start
    like = start.expand(chains, *start.shape[1:])
    noise = normal(gaussian.scales.shape, like, torch.Generator().manual_seed(0))
    return gaussian.field(0.5 * noise)


REPARAMETRIZATIONS = [tp.Softplus(smoothing=1.2, power=1.5), tp.Exp(), tp.Erf(3, 1.1, 0.8)]
PRIORS = [
    tp.Matern(2, 3, 0.2, 0.1, edge_weight=0.7, bend_weight=0.4),
    tp.TVGaussian(2, 3, -0.3, 0.2, modes=20),
]


@pytest.mark.parametrize("shape", [(6, 7), (3, 6, 7)])
@pytest.mark.parametrize("parts", list(itertools.product(REPARAMETRIZATIONS, PRIORS)))
def test_hand_written_gradients_match_autograd(shape, parts):
    posterior = assemble(small_scan(shape), tp.Radon(2.0), *parts, dtype=torch.float64)
    z, prior = around(posterior), posterior.prior
    if hasattr(prior, "edges"):
        prior.edges.links = links_for(z[0], prior.grid, torch.ones(shape), 1.0)

    def energy(z):
        misfit = posterior.data.likelihood(posterior.data.operator(posterior.reparametrization(z)))
        return misfit + prior.gaussian(z) + sum(term(z) for term in posterior.terms.values())

    value, slope = energy(z), prior.gaussian.project(pull_back(energy, z, None))
    for dtype, tolerance in [(torch.float64, 1e-10), (torch.float32, 2e-4)]:
        got, got_slope = Target(posterior.to(dtype)).energy_and_gradient(z.to(dtype))
        assert got.dtype == torch.float64
        torch.testing.assert_close(got, value, rtol=tolerance, atol=0)
        assert (got_slope - slope).abs().max() <= tolerance * slope.abs().max()


def test_the_likelihood_is_poisson_on_live_bins():
    scan = small_scan((6, 7))
    posterior = assemble(scan, dtype=torch.float64)
    projection = posterior.data.operator(torch.rand(2, 6, 7, dtype=torch.float64))
    live = scan.mask & (projection[0].numpy() > 1e-9)
    assert 0 < live.sum() < scan.mask.sum()
    mean = scan.factors * projection.numpy() + scan.background
    log_p = stats.poisson.logpmf(scan.counts, mean) - stats.poisson.logpmf(scan.counts, scan.counts)
    np.testing.assert_allclose(posterior.data.likelihood(projection), -log_p[:, live].sum(1))


def covariance(gaussian):
    modes = gaussian.scales.numel()
    unit = torch.eye(modes, dtype=torch.float64).reshape(modes, *gaussian.scales.shape)
    roots = (gaussian.field(unit) - gaussian.mean).flatten(1).numpy()
    return roots.T @ roots


@pytest.mark.parametrize("modes", [None, 17])
def test_tv_gaussian_is_the_leading_modes_of_the_exponential_kernel(modes):
    prior = tp.TVGaussian(variance=2, length=4, mean=np.ones((2, 5, 4)), modes=modes)
    gaussian = assemble(small_scan((2, 5, 4)), prior=prior, dtype=torch.float64).prior.gaussian
    points = np.indices((2, 5, 4)).reshape(3, -1).T * [2.5, 1.5, 1.5]
    values, vectors = np.linalg.eigh(2 * np.exp(-np.abs(points[:, None] - points).sum(-1) / 4))
    kept = slice(-(modes or 40), None)
    expected = vectors[:, kept] * values[kept] @ vectors[:, kept].T
    np.testing.assert_allclose(covariance(gaussian), expected, atol=1e-10)


def test_matern_has_its_variance_and_the_correlation_of_the_continuous_field():
    from scipy.special import kv

    prior = tp.Matern(variance=3, length=4.5, mean=0)
    gaussian = assemble(small_scan((41, 41)), prior=prior, dtype=torch.float64).prior.gaussian
    matrix = covariance(gaussian)
    assert np.diag(matrix).mean() == pytest.approx(3)
    row, distance = matrix[840, 840:850] / matrix[840, 840], np.arange(1, 10) * 1.5 / 4.5
    np.testing.assert_allclose(row[1:], distance * kv(1, distance), atol=0.04)
    z = torch.randn(1, 41, 41, dtype=torch.float64)
    flat = z.flatten().numpy()
    assert float(gaussian(z)) == pytest.approx(flat @ np.linalg.solve(matrix, flat) / 2)


@pytest.mark.parametrize("shape", [(20, 30), (10, 20, 30)])
def test_tv_of_a_ramp_is_its_slope_times_the_volume(shape):
    prior = assemble(small_scan(shape), dtype=torch.float64).prior
    ramp = 0.7 * 1.5 * torch.arange(30.0, dtype=torch.float64).expand(1, *shape)
    volume = np.prod(shape) * np.prod(prior.grid.spacing) * 29 / 30
    assert float(prior.tv_term.unweighted(ramp)) == pytest.approx(0.7 * volume)


def edge_term(guide, grid, window=0.5, **weights):
    edges = Edges(**weights)
    edges.setup(grid, None)
    edges.links = links_for(guide, grid, torch.ones(grid.shape), window)
    return edges


@pytest.mark.parametrize("axes", [(0, 1), (0, 2), (1, 2)])
def test_the_edge_term_spares_its_own_edge(axes):
    a, b = torch.from_numpy(np.indices((12, 12, 12))[list(axes)]).double()
    edge, other = torch.tanh(a - b), torch.tanh(a + b - 11)
    edges = edge_term(edge, tp.Grid(edge.shape), edge_weight=1.0)
    assert 10 * float(edges(edge[None])) < float(edges(other[None]))


@pytest.mark.parametrize("seed", range(8))
def test_the_edge_term_is_never_negative(seed):
    shape = (7, 6) if seed % 2 else (5, 6, 4)
    grid, size = tp.Grid(shape, 1.0, 0.4 + seed / 2), int(np.prod(shape))
    guide = torch.from_numpy(np.random.default_rng(seed).standard_cauchy(shape))
    edges = edge_term(guide, grid, window=seed / 10, edge_weight=1.0)
    matrix = edges.gradient(torch.eye(size, dtype=torch.float64).reshape(size, *shape)).flatten(1)
    torch.testing.assert_close(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-12


def test_with_a_flat_guide_the_edge_term_is_the_laplacian_and_its_square():
    grid = tp.Grid((9, 9, 9), 1.0, 2.0)
    z = torch.zeros(1, *grid.shape, dtype=torch.float64)
    z[0, 3:6, 3:6, 3:6] = torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(0))
    bent = sum((2 * z - z.roll(1, a) - z.roll(-1, a)) / h**2 for a, h in ((1, 2), (2, 1), (3, 1)))
    edges = edge_term(0 * z[0], grid, edge_weight=3.0, bend_weight=5.0)
    assert float(edges(z)) == pytest.approx(float((3 * z * bent + 5 * bent**2).sum() / 2))


def test_a_subclass_that_changes_the_value_does_not_inherit_the_fast_gradient():
    class Tempered(tp.Poisson):
        def forward(self, projection):
            return super().forward(projection) / 4

    plain, tempered = (assemble(small_scan((6, 7)), likelihood=x) for x in (None, Tempered()))
    projection = torch.rand(2, 9, 13) + 1
    torch.testing.assert_close(
        4 * tempered.data.likelihood.gradient(projection),
        plain.data.likelihood.gradient(projection),
    )


def test_counts_on_lines_that_miss_the_image_are_warned_of():
    scan = small_scan((6, 7))
    with pytest.warns(tp.InputWarning, match="field of view is too small"):
        assemble(dataclasses.replace(scan, counts=scan.counts + 9))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: tp.Matern(variance=-1), "prior.variance"),
        (lambda: tp.Matern(tv_weight="much"), "prior.tv_weight"),
        (lambda: tp.Erf(b=1), "reparametrization.b"),
        (lambda: tp.Radon(fwhm=float("nan")), "operator.fwhm"),
        (lambda: assemble(small_scan((6, 7)), prior=tp.TVGaussian(modes=43)), "prior.modes"),
        (lambda: assemble(small_scan((6, 7)), prior=tp.Matern(mean=np.ones((7, 6)))), "prior.mean"),
    ],
)
def test_bad_settings_are_refused_by_name(make, name):
    with pytest.raises(tp.InputError, match=name):
        make()
