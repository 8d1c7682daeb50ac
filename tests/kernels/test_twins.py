"""Every compiled kernel against its plain PyTorch twin, in float64."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpet import Grid
from torchpet.kernels import chains, differences, pointwise, poisson
from torchpet.kernels.layout import chains_innermost, compiled, empty, plain_twins, recycling
from torchpet.kernels.low_rank import add_rows, row_products
from torchpet.kernels.parallel_beam import ParallelLines
from torchpet.kernels.pyramid import Pyramid, halvings
from torchpet.model.edges import Edges
from torchpet.model.links import links_for

sides = st.integers(1, 11)
shapes = st.tuples(sides, sides) | st.tuples(st.integers(1, 5), sides, sides)
counts_of_chains = st.sampled_from([1, 3, 16, 17, 32])
quick = settings(max_examples=25, deadline=None, derandomize=True)


def batch(count, shape, seed=0, spread=3.0):
    return spread * torch.randn(count, *shape, generator=torch.Generator().manual_seed(seed))


def agrees(function, *inputs):
    expected = function(*(x.double() for x in inputs))
    for layout in (lambda x: x, chains_innermost):
        got = function(*map(layout, inputs))
        scale = max(float(expected.abs().max()), 1.0)
        torch.testing.assert_close(got.double(), expected, rtol=0, atol=3e-6 * scale)


@quick
@given(counts_of_chains, shapes)
def test_image_kernels(count, shape):
    z, g = batch(count, shape), batch(count, shape, seed=1)
    axes, image = (0.7, 1.0, 1.3)[: len(shape)], batch(1, shape, seed=2)[0]
    flags = torch.arange(count) % 3 == 0
    agrees(lambda z: pointwise.softplus(z, 2.0), z)
    agrees(lambda z, g: pointwise.softplus_backward(z, g, 2.0), z, g)
    for power in (2.0, 1.5):
        agrees(lambda z, p=power: pointwise.softplus(z, 2.0, p), z)
        agrees(lambda z, g, p=power: pointwise.softplus_backward(z, g, 2.0, p), z, g)
    agrees(lambda z: pointwise.erf(z, 4.0, 1.01, 0.7), z)
    agrees(lambda z, g: pointwise.erf_backward(z, g, 4.0, 1.01, 0.7), z, g)
    agrees(lambda z: differences.screened_laplacian(z, axes, 0.5), z)
    agrees(lambda z: differences.screened_laplacian(z, axes, shift=1.5), z)
    agrees(lambda z: differences.total_variation(z, axes), z)
    agrees(lambda z: differences.total_variation_gradient(z, axes), z)
    agrees(lambda z: chains.inner(z, z + 1), z)
    agrees(lambda z, g: chains.choose(flags, z, g), z, g)
    for terms in (1, 2, 3):
        agrees(lambda z, g, n=terms: chains.combined(*[(2, z), (-0.5, g), (0.3, z * g)][:n]), z, g)
    agrees(lambda z: chains.weighted(image.to(z), z), z)


@quick
@given(counts_of_chains, shapes)
def test_graph_laplacian(count, shape):
    edges = Edges(1.0, 0.5)
    edges.setup(Grid(shape, 1.0, 2.0), None)
    edges.links = links_for(batch(1, shape, seed=3)[0].double(), edges.grid, torch.ones(shape), 0.8)
    agrees(lambda z: edges.to(z).gradient(z), batch(count, shape))


@quick
@given(counts_of_chains, shapes)
def test_a_pyramid_s_two_ways_are_adjoint_and_match_their_twins(count, shape):
    spacing = (2.5, 1.0, 1.0)[-len(shape) :]
    pyramid = Pyramid(shape, [halvings(shape, spacing, kept) for kept in (None, 0, 1)])
    fine, scales = batch(count, shape), batch(1, [sum(pyramid.sizes)], seed=2)[0]
    coarse = batch(count, [sum(pyramid.sizes[1:])], seed=1)
    agrees(lambda x, y: pyramid.summed(scales.to(x), x, y.clone()), fine, coarse)
    agrees(lambda x: torch.cat([x.flatten(1), pyramid.coarsened(x)], 1), fine)
    refined = pyramid.summed(torch.ones_like(scales), 0 * fine, coarse.clone())
    left, right = (pyramid.coarsened(fine) * coarse).sum(1), chains.inner(fine, refined)
    torch.testing.assert_close(left.double(), right, rtol=1e-4, atol=1e-2)


def test_a_large_pyramid_which_is_threaded():
    shape = (6, 70, 61)
    pyramid = Pyramid(shape, [halvings(shape, (1.0,) * 3, kept) for kept in (None, 0, 1, 2)])
    scales = batch(1, [sum(pyramid.sizes)], seed=2)[0]
    agrees(lambda x: pyramid.summed(scales.to(x), x, pyramid.coarsened(x)), batch(16, shape))


@quick
@given(counts_of_chains, shapes, st.sampled_from([0.3, 30.0, 3e4]))
def test_poisson(count, shape, level):
    generator = torch.Generator().manual_seed(4)
    counts = torch.poisson(torch.full(shape, level), generator)
    bins = torch.stack([counts, torch.full(shape, 0.5), torch.full(shape, level / 10)])
    bins *= torch.rand(shape, generator=generator) > 0.2
    projection = 2 * level * batch(count, shape, spread=1.0).exp()
    agrees(lambda p: poisson.poisson_energy(p, bins.to(p)), projection)
    agrees(lambda p: poisson.poisson_gradient(p, bins.to(p)), projection)


@quick
@given(counts_of_chains, shapes, st.sampled_from([0.0, 0.05, 1.0, 30.0]))
def test_skipping_the_empty_bins_leaves_poisson_s_gradient_as_it_is(count, shape, level):
    rng = np.random.default_rng(5)
    lines = ParallelLines(shape, 1.3, rng.uniform(0, 6.3, 7), rng.uniform(-9, 9, 21))
    counts = rng.poisson(level * rng.integers(2, size=(*shape[:-2], 7, 1)), (*shape[:-2], 7, 21))
    bins = torch.tensor(np.stack([counts, *rng.uniform(0.5, 2, (2, *counts.shape))]))
    agrees(lambda u: lines.fused_gradient(bins.to(u))(u), batch(count, shape).abs())


def test_recycling_hands_out_only_what_nothing_refers_to():
    with recycling():
        kept = torch.from_numpy(empty((4, 16)))[1:, 2].fill_(1)
        dropped = empty((4, 16)).ctypes.data
        again, other = empty((8, 8)), empty((4, 16))
        again[:], other[:] = 2, 3
    assert again.ctypes.data == dropped and again.ctypes.data % 64 == 0
    assert (kept == 1).all() and (again == 2).all()


def test_softplus_keeps_its_relative_precision_far_below_zero():
    z = torch.linspace(-55, 60, 4000).reshape(1, 40, 100)
    expected = np.logaddexp(0, z.double().numpy())
    np.testing.assert_allclose(pointwise.softplus(z, 1.0), expected, rtol=2e-6)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 0.0, -1.0])
def test_an_impossible_mean_gives_no_finite_energy_in_that_chain_alone(bad):
    bins = torch.tensor([3.0, 1.0, 0.0])[:, None, None].expand(3, 2, 2).contiguous()
    projection = torch.ones(3, 2, 2)
    projection[1, 0, 0] = bad
    assert poisson.poisson_energy(projection, bins).isfinite().tolist() == [True, False, True]


def test_zero_counts_at_a_zero_mean_are_exact():
    bins = torch.tensor([0.0, 2.0, 0.0]).reshape(3, 1, 1)
    assert poisson.poisson_energy(torch.zeros(1, 1, 1), bins).item() == 0
    assert poisson.poisson_gradient(torch.zeros(1, 1, 1), bins).item() == 2


def test_diffuse_has_the_variance_asked_for():
    spike = torch.zeros(1, 21, 21)
    spike[0, 10, 10] = 1
    image, x = differences.diffuse(spike, [0.4, 2.3])[0], torch.arange(21.0) - 10
    assert image.min() >= 0
    moments = [image.sum(), image.sum(1) @ x**2, image.sum(0) @ x**2]
    np.testing.assert_allclose(moments, [1, 0.4, 2.3], rtol=1e-5)


def test_kernels_are_the_default_for_float32_alone():
    x = torch.ones(2, 2, 2)
    assert compiled(x) and not compiled(x.double()) and not compiled(x.clone().requires_grad_())
    with plain_twins():
        assert not compiled(x)


@quick
@given(counts_of_chains, shapes, st.integers(1, 9))
def test_a_low_rank_product_matches_its_twin(count, shape, rank):
    w, v = (batch(rank, shape, seed=seed).flatten(1).contiguous() for seed in (1, 2))
    shares = torch.linspace(0.1, 1, rank) / w.shape[1]
    agrees(
        lambda x, y: add_rows(x.clone(), w.to(x), shares.to(x) * row_products(v.to(x), y)),
        batch(count, shape),
        batch(count, shape, seed=3),
    )
