"""``torchpet.posterior``, against NumPy and against finite differences."""

import numpy as np
import pytest
import torch
from scipy import special

import torchpet
from tests import event_lists
from tests.small_problems import A, C, Problem, activity

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")

GRID = torchpet.Grid((4, 5), 2.0)
PRIOR = {"variance": 1.0, "length": 3.0, "mean": 0.2, "edge_weight": 0}


def along_the_axes(kind):
    """A scan whose lines run through the pixels' centres, and its system matrix written by hand."""
    rng, (rows, columns) = np.random.default_rng(0), GRID.shape
    x, y = 2.0 * (np.arange(columns) - 2), 2.0 * (np.arange(rows) - 1.5)
    down = [np.tile(np.eye(columns)[k], rows) for k in range(columns)]
    if kind == "sinogram":
        matrix, shape = 2.0 * np.array(down), (1, columns)
        where = {"angles": [0.0], "bin_positions": x}
    else:
        # An image that is symmetric from top to bottom hides the direction of y.
        across = [np.repeat(np.eye(rows)[k], columns) for k in range(rows)]
        ends = [[(a, side) for a in x] + [(side, b) for b in y] for side in (-20.0, 20.0)]
        matrix, shape = 2.0 * np.array(down + across), (rows + columns,)
        where = {"geometry": torchpet.Lines(*np.array(ends))}
    data = {"factors": rng.uniform(0.5, 1, shape), "background": rng.uniform(1, 2, shape)}
    if kind == "list":
        data |= {"sensitivity": rng.uniform(2, 4, GRID.shape), "background_total": 30.0}
    counts = np.ones(shape) if kind == "list" else rng.poisson(20, shape)
    return torchpet.Scan(counts, grid=GRID, **where, **data), matrix


def images(count, shape=GRID.shape):
    drawn = np.random.default_rng(1).uniform(0.5, 2, (count, *shape))
    return (drawn + drawn[..., ::-1, :]) / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["sinogram", "lines", "list"])
def test_the_likelihood_and_the_expected_counts_are_poissons(kind, dtype, monkeypatch):
    monkeypatch.setattr("torchpet.scan.geometry.PIECE", 4)
    (scan, matrix), u, scale = along_the_axes(kind), images(3), np.array([0.7, 1.0, 1.6])
    parts = {
        "operator": torchpet.Radon(allow_for_pixels=False),
        "likelihood": torchpet.Poisson(0.3),
    }
    model = torchpet.posterior(scan, **parts, learn=False, dtype=dtype)
    factors, counts = scan.factors.ravel(), scan.counts.ravel()
    mean = factors * (u.reshape(3, -1) @ matrix.T) + scale[:, None] * scan.background.ravel()
    total = mean.sum(1)
    if kind == "list":
        total = (scan.sensitivity * u).sum((1, 2)) + scale * scan.background_total
    exact, at = np.log(mean) @ counts - total, {"background_scale": scale}

    got = model.expected_counts(u, unknowns=at)
    assert got.shape == (3, *scan.counts.shape) and got.dtype == dtype
    np.testing.assert_allclose(got.reshape(3, -1), mean, rtol=1e-5)
    np.testing.assert_allclose(np.diff(model.log_likelihood(u, unknowns=at)), np.diff(exact), 1e-4)
    one = model.expected_counts(torch.tensor(u[1], dtype=torch.float32))
    np.testing.assert_allclose(one, mean[1].reshape(scan.counts.shape), rtol=1e-5)


@pytest.mark.parametrize("problem", [Problem("matern"), Problem(modes=4)], ids=["whole", "cut"])
def test_the_density_is_that_of_z_and_with_the_jacobian_that_of_u(problem):
    model = torchpet.posterior(problem.scan(), **problem.components())
    white = np.random.default_rng(0).standard_normal((4, problem.root.shape[1]))
    z = problem.field(white)
    exact = -problem.misfit(z) - problem.tv(z) - (white**2).sum(1) / 2
    stretch = np.log(A / C / np.sqrt(np.pi)) * z.shape[1] - ((z / C) ** 2).sum(1)
    z = z.reshape(-1, *problem.shape)
    for got, wanted in [
        (model(z=z), exact),
        (model(activity(z)), exact),
        (model(activity(z), jacobian=True), exact - stretch),
    ]:
        np.testing.assert_allclose(np.diff(got), np.diff(wanted), atol=1e-4)
    np.testing.assert_allclose(model.field(activity(z)), z, atol=1e-8)
    np.testing.assert_allclose(model.activity(z[0]), A / 2 * (special.erf(z[0] / C) + 1.05))


def with_everything(kind, folder):
    if kind == "events":
        scan = event_lists.read(folder, event_lists.arrays(folder))
        return scan, torchpet.posterior(scan, likelihood=torchpet.Poisson(0.2), learn=False)
    scan = torchpet.simulate(image_size=8, views=6, counts=3000, background_fraction=0.3)
    labels = (scan.truth > scan.truth.mean()).astype(int) if kind == "labels" else None
    parts = {"operator": torchpet.Radon(30, 5), "likelihood": torchpet.Poisson(0.2)}
    parts |= {
        "prior": torchpet.Matern(tv_weight=0.01),
        "anatomy": None if labels is None else torchpet.Anatomy(labels, 0),
    }
    return scan, torchpet.posterior(scan, **parts, learn=False)


@pytest.mark.parametrize("kind", ["sinogram", "labels", "events"])
def test_autograd_agrees_with_finite_differences_and_with_the_gradient(kind, tmp_path):
    torch.manual_seed(0)
    scan, model = with_everything(kind, tmp_path)
    z = model.start + 0.1 * torch.randn(2, *scan.grid.shape, dtype=torch.float64)
    names, values = (
        list(model.unknowns),
        [x.clone().requires_grad_() for x in model.unknowns.values()],
    )
    for key, x, method, options in [
        ("z", z, model.log_density, {}),
        ("z", z, model.expected_counts, {}),
        ("image", model.activity(z), model.log_density, {}),
        ("image", model.activity(z), model.log_density, {"jacobian": True}),
    ]:

        def function(x, *values, key=key, method=method, options=options):
            return method(**{key: x}, unknowns=dict(zip(names, values, strict=True)), **options)

        x = x.clone().requires_grad_()
        assert torch.autograd.gradcheck(function, (x, *values), fast_mode=True)
        if method == model.log_density:
            (automatic,) = torch.autograd.grad(function(x, *values).sum(), x)
            torch.testing.assert_close(model.gradient(**{key: x[0]}, **options), automatic[0])


def test_hyperparameters_are_learnt_as_a_run_learns_them_or_taken_from_it(tmp_path):
    scan, run = torchpet.simulate(image_size=8, views=6, counts=3000), tmp_path / "run"
    stored = torchpet.reconstruct(scan, run, engine=torchpet.Engine(2, 2, 4)).summary
    learnt, taken = torchpet.posterior(scan), torchpet.posterior(run / "scan.npz", model_from=run)
    for name, value in stored["hyperparameters"].items():
        assert learnt.hyperparameters[name] == taken.hyperparameters[name] == pytest.approx(value)
    assert torchpet.posterior(scan, learn=False).hyperparameters != learnt.hyperparameters
    assert float(learnt(z=learnt.start)) == pytest.approx(float(taken(z=learnt.start)))
    with pytest.warns(torchpet.InputWarning, match="not that run's posterior"):
        torchpet.posterior(scan, operator=torchpet.Radon(30), model_from=run)
    with pytest.raises(torchpet.InputError, match="another scan"):
        torchpet.posterior(along_the_axes("sinogram")[0], model_from=run)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "either an image or z"),
        ({"image": np.ones((5, 4))}, r"shape \(5, 4\), but the model needs \(4, 5\)"),
        ({"z": np.ones((0, 4, 5))}, "z has the shape"),
        ({"image": "picture.nii"}, "real numbers"),
        ({"image": np.full((4, 5), np.nan)}, "not finite"),
        ({"image": -images(1)}, "negative"),
        ({"image": np.zeros((4, 5))}, "20 values that the reparametrization cannot give"),
        ({"z": images(1), "jacobian": True}, "Give the image"),
        ({"z": images(1), "unknowns": {"fwhm": 1}}, "It has: background_scale"),
        ({"z": images(1), "unknowns": {"background_scale": 0}}, "above 0"),
        ({"z": images(2), "unknowns": {"background_scale": [1, 1, 1]}}, "of one size"),
    ],
)
def test_a_bad_point_is_refused_with_its_cause(arguments, words):
    scan, _ = along_the_axes("sinogram")
    model = torchpet.posterior(scan, likelihood=torchpet.Poisson(0.3), learn=False)
    with pytest.raises(torchpet.InputError, match=words):
        model.log_density(**arguments)


def test_a_map_that_blurs_has_a_density_at_a_field_but_not_at_an_image():
    parts = {
        "reparametrization": torchpet.Softplus(smoothing=1.5),
        "prior": torchpet.Matern(**PRIOR),
    }
    model = torchpet.posterior(along_the_axes("sinogram")[0], **parts)
    assert model(z=images(2)).isfinite().all()
    with pytest.raises(torchpet.InputError, match="mixes pixels"):
        model(images(2))
