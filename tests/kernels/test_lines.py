import copy

import numba
import numpy as np
import pytest
import torch
from scipy.special import ndtr

from torchpet.kernels import lines
from torchpet.kernels.layout import plain_twins
from torchpet.kernels.lines import AnyLines
from torchpet.kernels.lines_table import Flight
from torchpet.kernels.parallel_beam import ParallelLines

BOTH_PATHS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def random_case(seed, timed=False):
    """Lines that cross, miss, end inside, lie along an axis or have no length."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 40, 2 + seed % 2).tolist())
    spacing = tuple(rng.uniform(0.5, 3, len(shape)))
    bins = [(150,), (7, 20), (3, 4, 9)][seed % 3]
    first, second = rng.normal(0, 20, (2, *bins, 3)).round(seed % 4)
    second = np.where(rng.random(second.shape) < 0.25, first, second)
    chains = [1, 3, 16, 20, 32][seed % 5]
    image, values = (torch.tensor(rng.random((chains, *s))) for s in (shape, bins))
    offsets = rng.normal(0, 10, bins).astype(np.float32)
    flight = Flight(offsets, rng.uniform(3, 20), 5.0 * (seed % 4 > 1)) if timed else None
    return AnyLines(shape, spacing, first, second, flight), image, values


@BOTH_PATHS
def test_matches_parallelproj(shared, dtype):
    case = np.load(shared / "cases/events/lines.npz")
    spacing = (case["plane_spacing"], case["pixel_size"], case["pixel_size"])
    projector = AnyLines(case["image"].shape, spacing, case["first"], case["second"])
    found = projector.project(torch.tensor(case["image"], dtype=dtype)[None])[0]
    np.testing.assert_allclose(found, case["integrals"], atol=1e-5 * case["integrals"].max())


@BOTH_PATHS
def test_matches_parallelproj_with_time_of_flight(shared, dtype):
    case = np.load(shared / "cases/events/lines.npz")
    spacing = (case["plane_spacing"], case["pixel_size"], case["pixel_size"])
    sigma = float(case["tof_fwhm"]) / np.sqrt(8 * np.log(2))
    flight = Flight(case["tof"].astype(np.float32), sigma, float(case["tof_bin"]))
    projector = AnyLines(case["image"].shape, spacing, case["first"], case["second"], flight)
    found = projector.project(torch.tensor(case["image"], dtype=dtype)[None])[0]
    expected = case["tof_integrals"]
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


@BOTH_PATHS
@pytest.mark.parametrize("width", [None, 0.0, 12.0], ids=["no tof", "exact tof", "binned tof"])
def test_integrals_of_an_off_centre_gaussian(dtype, width):
    shape, spacing, centre, sd = (40, 61, 64), (1.5, 1.0, 1.0), np.array([5, -3, 4]), 5.0
    z, y, x = (
        (i - (n - 1) / 2) * h for i, n, h in zip(np.indices(shape), shape, spacing, strict=True)
    )
    image = np.exp(-((np.stack([x, -y, z], -1) - centre) ** 2).sum(-1) / (2 * sd**2))
    through, direction = np.random.default_rng(0).normal(0, 5, (2, 200, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    offsets, sigma = np.linspace(-15, 15, 200, dtype=np.float32), 6.0
    flight = None if width is None else Flight(offsets, sigma, width)
    projector = AnyLines(shape, spacing, through - 99 * direction, through + 99 * direction, flight)
    distance = np.linalg.norm(np.cross(through - centre, direction), axis=1)
    exact = np.sqrt(2 * np.pi) * sd * np.exp(-(distance**2) / (2 * sd**2))
    spread = np.hypot(sd, sigma)
    miss = (offsets - ((centre - through) * direction).sum(1)) / spread
    if width:
        exact *= ndtr(miss + width / 2 / spread) - ndtr(miss - width / 2 / spread)
    elif width is not None:
        exact *= np.exp(-(miss**2) / 2) / (np.sqrt(2 * np.pi) * spread)
    found = projector.project(torch.tensor(image, dtype=dtype)[None])[0]
    np.testing.assert_allclose(found, exact, atol=0.015 * exact.max())


@BOTH_PATHS
def test_agrees_with_the_parallel_beam_and_ignores_z_in_a_plane(dtype):
    angles, s = np.arange(24)[:, None] * np.pi / 12, np.linspace(-30, 30, 41)
    cos, sin = np.cos(angles), np.sin(angles)
    first, second = (
        np.stack(np.broadcast_arrays(s * cos - t * sin, s * sin + t * cos, 5 * t), -1)
        for t in (-80, 80)
    )
    ours = AnyLines((19, 26), (2, 2), first, second)
    theirs = ParallelLines((19, 26), 2, angles[:, 0], s)
    image = torch.rand(3, 19, 26, dtype=dtype, generator=torch.Generator().manual_seed(0))
    sinogram, close = theirs.project(image), {"rtol": 1e-4, "atol": 1e-3}
    torch.testing.assert_close(ours.project(image), sinogram, **close)
    torch.testing.assert_close(ours.back_project(sinogram), theirs.back_project(sinogram), **close)


@BOTH_PATHS
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "first, second, length",
    [
        ((-99, 0, 0), (99, 0, 0), 20),
        ((0, 0, -1e9), (0, 0, 1e9), 18),
        ((-4, 1, 1), (99, 1, 1), 14),
        ((-3, 0, 0), (3, 0, 0), 6),
        ((-4, -4, 0), (4, 4, 0), 8 * 2**0.5),
        ((-99, 8, 0), (99, 8, 0), 10),  # along the grid's face
        ((-99, 9, 0), (99, 9, 0), 0),
        ((1, 1, 1.5), (1, 1, 1.5), 0),
        ((20, 0, 0), (99, 0, 0), 0),
        ((-99, 0, 1e300), (99, 0, 1e300), 0),
    ],
)
def test_only_what_lies_between_the_ends_counts(dtype, first, second, length):
    projector = AnyLines(
        (6, 8, 10), (3, 2, 2), np.array([first, second]), np.array([second, first])
    )
    found = projector.project(torch.ones(1, 6, 8, 10, dtype=dtype))
    np.testing.assert_allclose(found, length, atol=1e-5)


@pytest.mark.parametrize("seed", range(42))
def test_kernel_and_twin_agree_and_are_adjoint(seed, monkeypatch):
    monkeypatch.setattr(lines, "_TWIN_VALUES_CPU", 2**16)
    projector, image, values = random_case(seed, timed=seed >= 30)
    forward, back = projector.project(image), projector.back_project(values)
    assert float((forward * values).sum()) == pytest.approx(float((image * back).sum()), rel=1e-12)
    close = {"rtol": 1e-4, "atol": 1e-4, "check_dtype": False}
    torch.testing.assert_close(projector.project(image.float()), forward, **close)
    torch.testing.assert_close(projector.back_project(values.float()), back, **close)


@BOTH_PATHS
def test_a_chain_that_is_not_finite_spoils_no_other(dtype):
    projector, image, _ = random_case(1)
    image[1] = torch.nan
    back = projector.back_project(projector.project(image.to(dtype)))
    assert back[[0, 2]].isfinite().all() and back[1].isnan().any()


def test_the_twin_follows_autograd_and_the_device():
    projector, image, values = random_case(1)
    (gradient,) = torch.autograd.grad(projector.project(image.requires_grad_()), image, values)
    torch.testing.assert_close(gradient, projector.back_project(values))
    with plain_twins():
        back = projector.back_project(projector.project(image.detach().float().to("meta")))
    assert back.is_meta and back.shape == image.shape and back.dtype is torch.float32


def test_a_batch_of_another_shape_is_refused():
    projector, image, values = random_case(0)
    with pytest.raises(ValueError, match="expected the shape"):
        projector.project(values.float())
    with pytest.raises(ValueError, match="expected the shape"):
        projector.back_project(image.float())


def test_copies_repeat_every_bit_and_threads_agree():
    rng, before, results = np.random.default_rng(0), numba.get_num_threads(), []
    projector = AnyLines((5, 9, 8), (2, 2, 2), *rng.normal(0, 10, (2, 5000, 3)))
    image = torch.tensor(rng.random((16, 5, 9, 8)), dtype=torch.float32)
    try:
        for threads in {1, min(2, numba.config.NUMBA_NUM_THREADS)}:
            numba.set_num_threads(threads)
            a, b = (p.back_project(p.project(image)) for p in (projector, copy.deepcopy(projector)))
            assert torch.equal(a, b)
            results.append(a)
    finally:
        numba.set_num_threads(before)
    torch.testing.assert_close(results[0], results[-1], rtol=1e-5, atol=0)


@pytest.mark.parametrize("seed", range(10))
def test_one_walk_gives_the_poisson_gradient_of_two(seed):
    projector, image, values = random_case(seed, timed=seed > 4)
    counts = torch.poisson(values[0], torch.Generator().manual_seed(seed))
    bins = torch.stack([counts, 0.5 + values[0], 1.5 - values[-1]])
    mean = bins[1] * projector.project(image) + bins[2]
    expected = projector.back_project(bins[1] * (1 - counts / mean))
    found = projector.fused_gradient(bins.float())(image.float())
    np.testing.assert_allclose(found, expected, atol=1e-4 * float(expected.abs().max()))
