"""tv_weight=auto on a row of pixels, each seen alone: a hidden Markov chain, which integrates."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats

import torchpet
from tests.interruption import interrupted_at
from tests.small_problems import A, B, C, activity
from torchpet.selection.admissible import admissible

PIXELS, EXPOSURE, VARIANCE, LENGTH = 64, 25.0, 2.0, 1.0  # the length is in pixels
PIXEL_SIZE = 1000.0  # far from 1, so that a wrong power of the unit of length shows
Z = np.linspace(-5, 5, 501)
TOLERANCE = 0.15  # four times the scatter of the chosen λ from seed to seed
STEPS = np.repeat([0.5, -0.4, 0.2, -0.2, 0.7, 0.0, -0.5, 0.3], PIXELS // 8)
COUNTS = np.random.default_rng(2).poisson(EXPOSURE * activity(STEPS), (2, PIXELS))
LIKELIHOODS = stats.poisson.pmf(COUNTS[..., None], EXPOSURE * activity(Z)).prod(0)


def filtered(weight, likelihoods):
    """The log of ∫ likelihood exp(-λ TV) dN, each pixel's law given those before, and a step."""
    rho = np.exp(-1 / LENGTH)
    step = stats.norm.pdf(Z, rho * Z[:, None], np.sqrt(VARIANCE * (1 - rho**2)))
    step *= np.exp(-weight * np.abs(Z - Z[:, None]))
    ahead, total, laws = stats.norm.pdf(Z, 0, np.sqrt(VARIANCE)), 0.0, []
    for likelihood in likelihoods:
        joint = ahead * likelihood
        total += np.log(joint.sum())
        laws.append(joint / joint.sum())
        ahead = laws[-1] @ step
    return total, laws, step


def log_evidence(weight):
    return filtered(weight, LIKELIHOODS)[0] - filtered(weight, np.ones_like(LIKELIHOODS))[0]


def exact_p_b(weight, draws=400):
    rng, (_, laws, step) = np.random.default_rng(0), filtered(weight, LIKELIHOODS)
    given, discrepancy = np.ones((draws, len(Z))), 0
    for law, counts in zip(laws[::-1], COUNTS.T[::-1], strict=True):
        sums = (law * given).cumsum(1)
        index = (sums < rng.random((draws, 1)) * sums[:, -1:]).sum(1)
        given, expected = step[:, index].T, EXPOSURE * activity(Z[index])[:, None]
        discrepancy += ((counts - expected) ** 2 / expected).sum(1)
    return stats.chi2.sf(discrepancy, COUNTS.size).mean()


def run(out=None, counts=COUNTS):
    scan = torchpet.Scan(counts, [0, 1], np.arange(PIXELS), torchpet.Grid((1, PIXELS), PIXEL_SIZE))
    return torchpet.reconstruct(
        scan,
        out,
        operator=torchpet.Matrix(EXPOSURE * sparse.vstack([sparse.identity(PIXELS)] * 2)),
        reparametrization=torchpet.Erf(A, B, C),
        prior=torchpet.TVGaussian(VARIANCE, LENGTH * PIXEL_SIZE, tv_weight="auto"),
        engine=torchpet.Engine(warmup=2, draws=4),
    )


def chosen(result):
    return result.summary["hyperparameters"]["tv_weight"]


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.fixture(scope="module")
def best():
    return optimize.minimize_scalar(lambda w: -log_evidence(w), bounds=(0.1, 20)).x


def test_sapg_finds_the_maximum_of_the_marginal_likelihood(result, best):
    assert 0.1 < exact_p_b(best) < 0.7, "the maximum must be admissible"
    assert log_evidence(best) - max(log_evidence(best / 2), log_evidence(2 * best)) > 2
    assert chosen(result) == pytest.approx(best / PIXEL_SIZE, rel=TOLERANCE)


def test_the_curves_are_stored_and_p_b_is_right(result):
    weights, p_values = result.curves["p_b against tv_weight"]
    assert weights[0] == 0 and p_values[-1] < 0.1
    # Each p_b is the mean of 96 draws whose standard deviation is at most 0.3.
    np.testing.assert_allclose(p_values, [exact_p_b(w * PIXEL_SIZE) for w in weights], atol=0.15)
    assert result.curves["tv_weight by SAPG step"][1][-1] == pytest.approx(chosen(result), rel=0.2)
    assert f"tv_weight={chosen(result):.3g} was used" in result.summary["notes"][0]


def test_a_maximum_that_fits_too_well_is_not_taken():
    calm = np.rint(0.5 * COUNTS + 0.5 * EXPOSURE * activity(STEPS))  # less noise than Poisson's
    result = run(counts=calm)
    weights, p_values = result.curves["p_b against tv_weight"]
    assert p_values[0] > 0.7
    assert chosen(result) == pytest.approx(
        admissible(list(weights), list(p_values))[0][0], rel=0.02
    )


def test_a_model_that_cannot_fit_is_reported():
    with pytest.warns(torchpet.InputWarning, match="No TV weight is admissible"):
        result = run(counts=COUNTS + [[0], [25]])
    assert f"tv_weight={chosen(result):.3g} was used" in result.summary["notes"][0]


def test_a_resumed_search_ends_the_same(result, tmp_path):
    with interrupted_at(round(0.3 * result.summary["warmup"])):  # in the search
        run(tmp_path / "run")
    with interrupted_at(round(0.9 * result.summary["warmup"])):  # in SAPG
        torchpet.resume(tmp_path / "run")
    resumed = torchpet.resume(tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, result.draws)
    np.testing.assert_equal(resumed.curves, result.curves)
    assert resumed.summary["notes"] == result.summary["notes"]


@pytest.mark.parametrize(
    ("p_values", "intervals"),
    [
        ([0.5, 0.4, 0.3, 0.2], [[0, 3]]),
        ([0.9, 0.7, 0.1, 0.01], [[1, 2]]),
        ([0.5, 0.9, 0.9, 0.5], [[0, 0.409], [2.591, 3]]),
        ([0.9, 0.9, 0.9, 0.1], [[2.295, 3]]),
        ([0.05, 0.0, 0.0, 0.0], []),
        ([1.0, 1.0, 0.8, 0.8], []),
    ],
)
def test_admissible_intervals(p_values, intervals):
    np.testing.assert_allclose(admissible([0, 1, 2, 3], p_values), intervals, atol=1e-3)
