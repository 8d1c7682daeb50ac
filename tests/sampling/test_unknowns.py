"""The unknowns beside the image, against computations in NumPy alone."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from scipy import sparse, special
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpet
from tests.small_problems import Problem, activity
from torchpet.kernels.heat import heat, heat_taps
from torchpet.kernels.layout import chains_innermost
from torchpet.kernels.poisson import poisson_energy, poisson_gradient
from torchpet.kernels.separable import blur
from torchpet.model.assembly import assemble
from torchpet.model.curvature import Curvature
from torchpet.model.target import Target
from torchpet.sampling.chains import Chains
from torchpet.sampling.starts import picked, scattered

pytestmark = pytest.mark.filterwarnings("ignore:With no outlines")

CHAINS, SIGMAS = 512, 5.0
PROBLEMS = {
    "matern": Problem("matern", tv_weight=0.0, roughness=1.5, exposure=3.0, seed=4),
    "truncated": Problem(modes=3, tv_weight=0.0, roughness=1.5, exposure=3.0, seed=4),
}
#: Each with its steps of warm-up, and after it.
SAMPLERS = {
    "hmc": (torchpet.HMC(path_length=1.0), 8, 5),
    "pcn": (torchpet.PCN(step_size=0.4), 12, 8),
}
BACKGROUND, BACKGROUND_SD, FWHM, FWHM_SD = 2.5, 0.6, 2.5, 1.5
GAIN, GAIN_SD, LEVELS, LEVELS_SD = 1.0, 0.4, 0.5, 0.7


class Gained(torchpet.Matrix):
    """An unknown in an operator, whose slope comes from autograd."""

    def __init__(self, path):
        super().__init__(path)
        self.gain = torchpet.Unknown("gain", GAIN, GAIN_SD, positive=True)

    def forward(self, image):
        return super().forward(self.gain.over(image[0]) * image)


class RowLevels(torchpet.Term):
    """An unknown with a shape: a level for each row, which pulls its pixels."""

    def __init__(self):
        super().__init__()
        self.levels = torchpet.Unknown("levels", LEVELS, LEVELS_SD, shape=(2,))

    def forward(self, z):
        return ((z - self.levels.value[..., None]) ** 2).sum((1, 2), dtype=torch.float64) / 4


def posterior_of(problem, names):
    matrix, parts = sparse.csr_matrix(problem.matrix), problem.components()
    if "background_scale" in names:
        parts["likelihood"] = torchpet.Poisson(background_sd=BACKGROUND_SD)
    if "fwhm" in names:
        parts["operator"] = torchpet.Matrix(matrix, FWHM, FWHM_SD)
    if "gain" in names:
        parts["operator"] = Gained(matrix)
    if "levels" in names:
        gaussian = (problem.variance, problem.length, problem.mean)
        parts["prior"] = torchpet.Matern(*gaussian, edge_weight=0, terms=[RowLevels()])
    grid, bins = torchpet.Grid(problem.shape, problem.pixel_size), np.arange(problem.lines)
    scan = torchpet.Scan(problem.counts[None], [0.0], bins, grid, background=BACKGROUND)
    return assemble(scan, **parts)


def statistics(u, unknowns):
    """The pixels, and each unknown with its square and its product with the total activity."""
    x = np.concatenate([values.reshape(*u.shape[:-1], -1) for values in unknowns], -1)
    return np.concatenate([u, x, x**2, x * u.sum(-1, keepdims=True)], -1)


def blurred(problem, u, fwhm):
    """exp(σ² Δ / 2) u, in the eigenvectors of the grid's Laplacian."""
    places = np.indices(problem.shape).reshape(2, -1).T
    neighbours = np.abs(places[:, None] - places).sum(-1) == 1
    rates, vectors = np.linalg.eigh(np.diag(neighbours.sum(1)) - neighbours)
    variance = (fwhm / problem.pixel_size) ** 2 / (8 * np.log(2))
    return (u @ vectors * np.exp(-variance * rates / 2)) @ vectors.T


@cache
def reference(problem, names, count=150_000):
    """By importance sampling: the statistics' means, errors and prior means, and draws of z."""
    z, normal = problem.gaussian_draws(count), np.random.default_rng(8).standard_normal
    drawn = {
        "background_scale": np.exp(BACKGROUND_SD * normal((count, 1))),
        "fwhm": FWHM * np.exp(FWHM_SD / FWHM * normal((count, 1))),
        "gain": GAIN * np.exp(GAIN_SD / GAIN * normal((count, 1))),
        "levels": LEVELS + LEVELS_SD * normal((count, 2)),
    }
    x, u = {name: drawn[name] for name in names}, activity(z)
    seen = x.get("gain", 1) * (blurred(problem, u, x["fwhm"]) if "fwhm" in x else u)
    expected = seen @ problem.matrix.T + BACKGROUND * x.get("background_scale", 1)
    energy = (expected - problem.counts * np.log(expected)).sum(1)
    if "levels" in x:
        energy += ((z.reshape(count, 2, -1) - x["levels"][..., None]) ** 2).sum((1, 2)) / 4
    weights, values = special.softmax(-energy), statistics(u, x.values())
    mean = weights @ values
    draws = np.random.default_rng(9).choice(z, CHAINS, p=weights).reshape(-1, *problem.shape)
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2), values.mean(0), draws


@torch.no_grad()
def sampled(posterior, names, z, sampler, warmup, steps):
    """The statistics' means, and their errors from the scatter of independent chains.

    z starts in the posterior, which spares pCN a long fall. The unknowns start at their centres.
    """
    generator = torch.Generator().manual_seed(0)
    chains = Chains(sampler, Target(posterior), warmup, refits=(warmup // 3,))
    chains.start(picked(posterior.centre, CHAINS) | {"z": torch.from_numpy(z).float()})
    draws = []
    for _ in range(warmup + steps):
        chains.step(generator)
        draw = {k: x.double().numpy() for k, x in posterior.reported(chains.position).items()}
        draws.append(statistics(draw["image"].reshape(CHAINS, -1), [draw[k] for k in names]))
    means = np.mean(draws[warmup:], 0)
    return means.mean(0), means.std(0, ddof=1) / CHAINS**0.5


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("problem", "names"),
    [
        ("matern", ("background_scale",)),
        ("matern", ("fwhm",)),
        ("matern", ("gain", "levels")),
        ("truncated", ("background_scale", "fwhm")),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(value),
)
def test_the_posterior_agrees_with_importance_sampling(problem, names, sampler):
    posterior = posterior_of(PROBLEMS[problem], names)
    theirs, their_error, prior, z = reference(PROBLEMS[problem], names)
    ours, our_error = sampled(posterior, names, z, *SAMPLERS[sampler])
    error = np.hypot(our_error, their_error)
    assert np.abs((ours - theirs) / error).max() < SIGMAS
    # The test has power: an unknown that was left at its prior would fail it.
    first = posterior.start.numel()
    assert abs(prior[first] - theirs[first]) > SIGMAS * error[first]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("chains", "shape"), [(3, (7, 9)), (16, (2, 5)), (19, (3, 6, 5))])
def test_the_heat_kernel_blurs_each_chain_by_its_own_width(chains, shape, dtype):
    rng = np.random.default_rng(0)
    batch = chains_innermost(torch.from_numpy(rng.random((chains, *shape))).to(dtype))
    sigmas = rng.uniform(0, 3, (len(shape), chains)).round(2)  # as `blur` rounds them
    sigmas[:, 0] = 0
    dense = [blur(batch[k : k + 1].double(), sigmas[:, k].tolist()) for k in range(chains)]
    ours = heat(batch, [heat_taps(axis**2) for axis in sigmas])
    torch.testing.assert_close(ours.double(), torch.cat(dense), atol=2e-6, rtol=0)


@pytest.mark.parametrize(("chains", "scales"), [(3, 3), (16, 1), (19, 19)])
def test_the_poisson_kernels_with_a_scale_agree_with_their_twins(chains, scales):
    rng = np.random.default_rng(0)
    bins = np.stack([rng.poisson(2, (5, 31)), *rng.uniform(0.5, 2, (2, 5, 31))])
    bins[:, 0, :4] = 0  # dead
    arrays = (rng.uniform(0.1, 3, (chains, 5, 31)), bins, rng.uniform(0.5, 2, scales))
    exact = [torch.from_numpy(array) for array in arrays]
    for function in (poisson_energy, poisson_gradient):
        fast = function(*(x.float() for x in exact)).double()
        torch.testing.assert_close(fast, function(*exact), atol=1e-5, rtol=1e-5)
        assert not torch.allclose(fast, function(*exact[:2]), rtol=1e-3)


@torch.no_grad()
def test_a_scan_in_pieces_has_the_whole_ones_energy_and_gradients(monkeypatch):
    rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    angles = rng.uniform(0, 2 * np.pi, (2, 100))
    scan = torchpet.Scan(
        rng.poisson(5, 100),
        grid=torchpet.Grid((6, 7), 1.0),
        geometry=torchpet.Lines(*(5 * np.stack([np.cos(angles), np.sin(angles)], -1))),
        factors=rng.uniform(0.5, 1, 100),
        background=rng.uniform(4, 6, 100),
        mask=np.arange(100) // 30 != 1,  # the second piece is wholly dead
    )
    parts = {"operator": torchpet.Radon(1.5, 0.5), "likelihood": torchpet.Poisson(0.2)}
    whole = assemble(scan, **parts)
    monkeypatch.setattr("torchpet.scan.geometry.PIECE", 30)
    split = assemble(scan, **parts)
    assert (len(whole.data.likelihoods), len(split.data.likelihoods)) == (1, 4)

    position = scattered(whole, 5, generator)
    position |= {name: torch.randn(5, generator=generator) for name in whole.unknowns.by_name}
    ours, theirs = (Target(posterior).joint(position) for posterior in (split, whole))
    assert ours[1].keys() == {"z", "fwhm", "background_scale"}
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-4)


def test_unknowns_are_stored_reported_and_logged_by_name(tmp_path):
    scan = torchpet.simulate(image_size=8, views=6, counts=5000, background_fraction=0.3)
    torchpet.reconstruct(
        scan,
        tmp_path,
        operator=torchpet.Radon(fwhm=20, fwhm_sd=2),
        prior=torchpet.Matern(variance=1, length=30),
        likelihood=torchpet.Poisson(background_sd=0.2),
        engine=torchpet.Engine(warmup=3, draws=6),
    )
    draws = torchpet.load(tmp_path).unknowns
    figures = json.loads((tmp_path / "summary.json").read_text())["unknowns"]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert draws.keys() == figures.keys() == {"background_scale", "fwhm"}
    for name, values in draws.items():
        assert values.shape == (16, 6) and values.std() > 0
        assert figures[name]["mean"] == pytest.approx(values.mean(), rel=1e-5)
        assert {"sd", "ess", "rhat"} <= figures[name].keys()
        assert f">{name}<" in report
        assert events.Scalars(f"unknowns/{name}")
        assert events.Scalars(f"result/{name}/mean")[-1].value == pytest.approx(values.mean())


def test_a_positive_unknowns_curvature_is_its_information_away_from_the_mode():
    """With no counts from the image, Φ's Gauss-Newton curvature in the white scale is sd² Σ y."""
    counts = np.random.default_rng(0).poisson(400, (4, 5))
    angles, grid = np.arange(4) * np.pi / 4, torchpet.Grid((6, 6))
    scan = torchpet.Scan(counts, angles, np.arange(5.0) - 2, grid, background=100.0)
    parts = {"reparametrization": torchpet.Exp(1.0), "likelihood": torchpet.Poisson(0.5)}
    posterior = assemble(scan, **parts, dtype=torch.float64)
    z, white = torch.full_like(posterior.start, -30), torch.zeros(1, 1).double()
    curvature = Curvature(Target(posterior), z, white)
    found = curvature(torch.zeros(16, 6, 6).double(), torch.ones(16, 1).double())[1]
    assert float(found[0]) == pytest.approx(1 + 0.25 * counts.sum(), rel=1e-3)
