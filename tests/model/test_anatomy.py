import numpy as np
import pytest
import torch
from scipy import ndimage, sparse, special

import torchpet as tp
from tests.commands import skip_reports
from torchpet.analysis.diagnostics import mcse
from torchpet.jobs import estimates
from torchpet.jobs.side_images import with_images
from torchpet.model.anatomy.image_weight import UNRELATED
from torchpet.model.anatomy.shifts import IncompressibleShifts
from torchpet.model.anatomy.softness import chances_of_being_soft
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.model.unknowns import bound
from torchpet.sampling.sheared import Shear

SIZE, FINE, FWHM = 24, 4, 2.0
Y, X = np.indices((SIZE * FINE,) * 2) / FINE - SIZE / 2


@pytest.fixture(autouse=True)
def _no_reports(monkeypatch):
    skip_reports(monkeypatch)


def disc(x, y, radius):
    return np.hypot(X - x, Y - y) < radius


def scan_of(activity, counts=4e5):
    """Projected from the fine grid. Pixels are 1 mm."""
    angles, positions = np.arange(24) * np.pi / 24, np.arange(35.0) - 17
    fine = tp.Scan(np.ones((24, 35)), angles, positions, tp.Grid(activity.shape, 1 / FINE))
    operator = tp.Radon()
    operator.setup(fine)
    blurred = ndimage.gaussian_filter(activity, FWHM / 2.355 * FINE)
    lines = operator(torch.tensor(blurred, dtype=torch.float32)[None])[0].numpy().astype(float)
    factor = counts / lines.sum()
    prompts = np.random.default_rng(0).poisson(factor * lines)
    return tp.Scan(prompts, angles, positions, tp.Grid((SIZE, SIZE)), factors=factor)


def run(scan, **anatomy):
    engine = tp.Engine(warmup=10, draws=10)
    return tp.reconstruct(
        scan, operator=tp.Radon(FWHM), anatomy=tp.Anatomy(**anatomy), engine=engine
    )


def posterior_of(scan, dtype=torch.float32, operator=None, **anatomy):
    parts = with_images({"anatomy": tp.Anatomy(**anatomy)}, scan.grid)[0]
    return assemble(scan, operator or tp.Radon(FWHM), dtype=dtype, **parts)


LABELS = disc(0, 0, 10) * 1 + disc(-4, 2, 2) + 2 * disc(4, 4, 2.5)
ACTIVITY = np.array([0, 1.0, 5.0, 1.0])[LABELS]  # label 3 has no contrast


def test_a_subclass_may_override_forward_and_backward():
    class Doubled(tp.Anatomy):
        def forward(self, field):
            return 2 * super().forward(field)

        def backward(self, field, gradient):
            return 2 * super().backward(field, gradient)

    scan = scan_of(ACTIVITY)
    parts = with_images({"anatomy": Doubled(LABELS, error=0)}, scan.grid)[0]
    posterior = assemble(scan, tp.Radon(FWHM), **parts)
    z = posterior.start.clone().requires_grad_()
    image, field = posterior.activity(z), posterior.reparametrization(z)
    torch.testing.assert_close(image, 2 * tp.Anatomy.forward(posterior.anatomy, field))
    by_hand = posterior.pull_back(z.detach(), torch.ones_like(z))
    torch.testing.assert_close(by_hand, torch.autograd.grad(image.sum(), z)[0])


def test_the_levels_match_importance_sampling():
    """Two labels and a filled outside, on four pixels that are each counted alone."""
    labels = np.array([[1, 1, 1, 0], [1, 0, 0, 0], [0, 0, 2, 2], [0, 0, 2, 0]])
    counts, exposure, variance = np.array([[12, 6], [3, 2]]), 3.0, 0.2
    result = tp.reconstruct(
        tp.Scan(counts, [0, 1], [0, 1], tp.Grid((2, 2))),
        operator=tp.Matrix(exposure * sparse.eye(4)),
        reparametrization=tp.Exp(unit=1.0),
        prior=tp.TVGaussian(variance, length=1.0),
        anatomy=tp.Anatomy(labels, error=0),
        engine=tp.Engine(chains=64, draws=80),
    )
    rng, places = np.random.default_rng(0), np.indices((2, 2)).reshape(2, -1).T
    covariance = variance * np.exp(-np.abs(places[:, None] - places).sum(-1))
    field = np.exp(rng.multivariate_normal(np.zeros(4), covariance, 1_000_000))
    levels = np.exp(1.5 * rng.standard_normal((len(field), 2)))
    shares = np.array([[0.75, 0.25, 0, 0], [0, 0, 0, 0.75]])
    expected = exposure * field * (1 - shares.sum(0) + levels @ shares)
    weights = special.softmax((counts.ravel() * np.log(expected) - expected).sum(1))
    means = levels * (field @ shares.T) / shares.sum(1)
    for name, theirs in (("levels", levels), ("region_mean", means)):
        for power in (1, 2):
            ours, values = np.log(result.unknowns[name]) ** power, np.log(theirs) ** power
            mean = weights @ values
            error = np.hypot(mcse(ours), np.sqrt(weights**2 @ (values - mean) ** 2))
            assert (np.abs(ours.mean((0, 1)) - mean) < 5.5 * error).all()
            assert (error < 0.08).all()


def test_the_gradients_of_all_unknowns_match_differences():
    operator, scan = tp.Radon(FWHM, 0.3), scan_of(ACTIVITY + 6 * disc(3, -5, 1.2), 1e5)
    posterior = posterior_of(scan, torch.float64, operator, labels=LABELS, error=0.3, image=X**2)
    target, generator = Target(posterior), torch.Generator().manual_seed(0)

    def noise(x):
        return torch.randn(x.shape, generator=generator, dtype=x.dtype)

    position = {name: x + 0.1 * noise(x) for name, x in posterior.centre.items()}
    assert position.keys() >= {
        "levels",
        "outline_softness",
        "outline_shifts",
        "tissue_levels",
        "fwhm",
    }
    for name, slope in target.joint(position)[1].items():
        step = 1e-6 * noise(slope)
        ahead, behind = (
            target.joint(position | {name: position[name] + x})[0] for x in (step, -step)
        )
        assert float(ahead - behind) / 2 == pytest.approx(float((slope * step).sum()), rel=2e-3), (
            name
        )


def test_a_bent_shear_keeps_volumes_and_has_the_right_slope():
    generator = torch.Generator().manual_seed(0)
    field, root, regression, pull, start, x = (
        torch.randn(shape, generator=generator, dtype=torch.float64) / 2
        for shape in ((3, 4), (3, 3), (3, 3), (1, 7), (1, 7), (1, 3))
    )
    rates = torch.tensor([0, 1.5, 0], dtype=torch.float64)
    regression = regression * (rates > 0) * (rates == 0)[:, None]
    shear = Shear(field, root, rates, x[0], regression)

    def moved(point, x):
        return torch.cat(shear.moved(point[:, :4], point[:, 4:], x), 1)

    of_point, _ = torch.autograd.functional.jacobian(moved, (start, x))
    assert float(of_point.squeeze().det()) == pytest.approx(1)
    torch.testing.assert_close(moved(moved(start, x), -x), start)
    change = (moved(start, 1e-6 * x) - moved(start, -1e-6 * x)) / 2e-6
    slope = shear.gradient(start[:, 4:], pull[:, :4], pull[:, 4:])
    assert float((slope * x).sum()) == pytest.approx(float((pull * change).sum()))


def test_outlines_remove_partial_volume_and_invent_no_contrast():
    result = run(scan_of(ACTIVITY), labels=LABELS, error=0)
    assert result.summary["hyperparameters"]["soft_outlines"] == 0
    means = result.unknowns["region_mean"]
    assert (np.abs(means.mean((0, 1)) - [1, 5, 1]) < 4.5 * means.std((0, 1))).all()
    assert (means.std((0, 1)) < [0.02, 0.2, 0.1]).all()


def test_an_outline_that_is_off_is_mended_if_its_error_is_stated():
    means = run(scan_of(ACTIVITY), labels=np.roll(LABELS, 3, 1), error=0.6).unknowns["region_mean"]
    assert abs(means[..., 1].mean() - 5) < 4 * means[..., 1].std() < 2.5


@pytest.mark.parametrize("error", [0, 0.5])
def test_what_has_no_outline_stays_visible(error):
    lesion, organ = disc(3, -5, 1.5), disc(-4, 2, 2)
    result = run(scan_of(np.where(lesion, 6, ACTIVITY)), labels=LABELS * ~organ, error=error)
    for where, level in ((lesion, 6), (organ, 5)):
        whole = where.reshape(SIZE, FINE, SIZE, FINE).all((1, 3))
        assert result.mean[whole].mean() == pytest.approx(level, rel=0.25)
    neighbour = result.unknowns["region_mean"][..., -1]
    assert abs(neighbour.mean() - 1) < 4.5 * neighbour.std()


@pytest.mark.parametrize("related", [True, False])
def test_the_counts_decide_whether_an_image_is_followed(related):
    stripes = np.sin(1.1 * X + 0.7 * Y)
    result = run(scan_of(ACTIVITY), image=np.sqrt(ACTIVITY) if related else stripes)
    assert result.summary["hyperparameters"]["image_weight"] == related


GIVEN = {"variance": 1.0, "length": 3.0}


class Quartic(tp.Prior):
    def forward(self, z):
        return 1e-4 * (z**4).sum((1, 2)).double()


@pytest.mark.parametrize(
    "prior",
    [tp.Matern(**GIVEN), tp.Matern(**GIVEN, tv_weight=0.1), Quartic(**GIVEN)],
    ids=["Gaussian", "TV", "subclass"],
)
def test_an_unrelated_image_is_dropped_though_the_prior_is_given(prior):
    anatomy, engine = tp.Anatomy(image=np.sin(1.1 * X + 0.7 * Y)), tp.Engine(warmup=0, draws=4)
    summary = tp.reconstruct(scan_of(ACTIVITY), prior=prior, anatomy=anatomy, engine=engine).summary
    assert summary["hyperparameters"].items() >= {"image_weight": 0, **GIVEN}.items()
    assert UNRELATED in summary["notes"]


def test_the_mode_drops_an_unrelated_image_too(monkeypatch):
    monkeypatch.setattr(estimates, "_minimum", lambda posterior, *_: posterior.hyperparameters)
    anatomy = tp.Anatomy(image=np.sin(1.1 * X + 0.7 * Y))
    learnt = tp.map_estimate(scan_of(ACTIVITY), prior=tp.Matern(**GIVEN), anatomy=anatomy)
    assert learnt["image_weight"] == 0


def test_the_shifts_have_the_stated_size_where_there_is_contrast():
    shifts = posterior_of(scan_of(ACTIVITY), labels=LABELS, error=0.5).anatomy.outlines.shifts
    with bound({"outline_shifts": torch.eye(shifts.amounts.shape[0])}):
        across = shifts()[:, 1, SIZE // 2 + 2, SIZE // 2 - 6]  # at the hot disc's left edge
    assert float(across.norm()) == pytest.approx(0.5, rel=0.25)


def test_labels_beside_the_object_are_refused_and_a_missing_resolution_is_warned_of():
    scan = scan_of(ACTIVITY * disc(0, 0, 6))
    with pytest.raises(tp.InputError, match="miss the object"):
        posterior_of(scan, labels=disc(9.5, 9.5, 1.5) * 1)
    with pytest.warns(tp.InputWarning, match="operator.fwhm is not"):
        posterior_of(scan, operator=tp.Radon(), labels=LABELS, error=0)


def test_the_default_shifts_keep_volumes_and_have_their_adjoint():
    shifts = IncompressibleShifts(tp.Grid((20, 24), 2.0), 1.0)
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(400, *shifts.spectrum.shape, generator=generator).double()
    field = shifts._field(white)
    assert float(field.square().mean().sqrt()) == pytest.approx(0.5, rel=0.2)  # in pixels
    down, across = (torch.gradient(field[:, k], dim=k + 1)[0][:, 1:-1, 1:-1] for k in (0, 1))
    assert (down + across).std() < 0.05 * down.std()
    other = torch.randn(field.shape, generator=generator).double()
    torch.testing.assert_close((field * other).sum(), (white * shifts._adjoint(other)).sum())


def test_a_lone_outlines_chance_of_being_soft_is_bayes_rule():
    estimate, error = 0.3, 0.15
    soft = special.ndtr((1 - estimate) / error) - special.ndtr(-estimate / error)
    sharp = np.exp(-((estimate / error) ** 2) / 2) / (error * np.sqrt(2 * np.pi))
    found = chances_of_being_soft(np.array([estimate]), np.array([error]))
    assert found[0] == pytest.approx(soft / (soft + sharp), rel=1e-3)
    among_sharp_ones = chances_of_being_soft(np.r_[estimate, np.zeros(20)], np.full(21, error))
    assert among_sharp_ones[0] < 0.5 < found[0]


def test_uptake_that_falls_through_its_outline_is_not_taken_for_a_jump():
    tumour = disc(1, 0, 4.5)
    activity = disc(0, 0, 11) + 6 * ndimage.gaussian_filter(tumour * 1.0, 2.5 * FINE)
    means = run(scan_of(activity), labels=tumour * 1).unknowns["region_mean"]
    assert abs(means.mean() - activity[tumour].mean()) < 4.5 * means.std() < 0.15 * means.mean()


def test_a_faint_label_beside_a_very_hot_organ_is_not_refused():
    activity = disc(0, 0, 11) + 80.0 * disc(-4, 0, 3)
    assert posterior_of(scan_of(activity), labels=disc(6, 0, 2) * 1).anatomy.outlines.count == 1
