import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpet.kernels.heat import gaussian_taps
from torchpet.kernels.shares import Shares


def blocks(image, shape):
    split = [x for n, fine in zip(shape, image.shape, strict=True) for x in (n, fine // n)]
    return image.reshape(split).mean(tuple(range(1, len(split), 2)))


def patchy(rng, shape, factors):
    coarse = rng.integers(0, 4, [-(-n * f // 3) for n, f in zip(shape, factors, strict=True)])
    for axis, (n, f) in enumerate(zip(shape, factors, strict=True)):
        coarse = coarse.repeat(3, axis).take(range(n * f), axis)
    coarse.flat[0] = 3
    return coarse


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("shape", "cells"), [((7, 8), (1, -2)), ((5, 6, 7), (-1, 2, 1))])
def test_a_shift_by_whole_cells_is_the_mean_of_the_shifted_labels(shape, cells, dtype):
    rng, factors = np.random.default_rng(0), (2, 4, 3)[-len(shape) :]
    labels, levels = patchy(rng, shape, factors), rng.random(4)
    shift = torch.tensor(np.divide(cells, factors)).reshape(1, -1, *[1] * len(shape))
    shares, batch = Shares(labels, shape, [1] * len(shape)), torch.tensor(levels)[None].to(dtype)
    np.testing.assert_allclose(shares.paint(batch)[0], blocks(levels[labels], shape), atol=1e-6)
    moved = shares.paint(batch, (shift * torch.ones(shape)).to(dtype))[0]
    wanted = blocks(np.roll(levels[labels], np.negative(cells), range(len(shape))), shape)
    inner = (slice(1, -1),) * len(shape)
    np.testing.assert_allclose(moved[inner], wanted[inner], atol=1e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 3, 16, 17]), st.integers(2, 3), st.booleans())
def test_the_kernel_and_its_gradients_match_the_twin(seed, chains, axes, shifted):
    rng = np.random.default_rng(seed)
    shape, factors = tuple(rng.integers(1, 7, axes).tolist()), rng.integers(1, 5, axes)
    shares = Shares(patchy(rng, shape, factors), shape, [float(shifted)] * axes)
    given = [rng.random((chains, 4)), rng.normal(0, 0.6, (chains, axes, *shape))][: 1 + shifted]
    pull, found = torch.tensor(rng.normal(size=(chains, *shape))), []
    for dtype in (torch.float32, torch.float64):
        inputs = [torch.tensor(x).to(dtype).requires_grad_() for x in given]
        image = shares.paint(*inputs)
        found.append([image, *torch.autograd.grad(image, inputs, pull.to(dtype))])
    for ours, twin in zip(*found, strict=True):
        torch.testing.assert_close(ours.double(), twin, atol=1e-4, rtol=1e-4)


def test_gaussian_taps_have_their_variance():
    variances = np.array([0, 0.01, 0.24, 0.26, 0.7, 9])
    taps = gaussian_taps(variances)
    np.testing.assert_allclose(2 * taps.sum(0) - taps[0], 1, atol=1e-6)
    np.testing.assert_allclose(2 * np.arange(len(taps)) ** 2 @ taps, variances, atol=1e-4)
