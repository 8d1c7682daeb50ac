"""The aimed checks, against errors of known size that are put into simulated scans."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from scipy import stats

import torchpet
from experiments.calibration.misfit import checked, wrong_scan
from tests.commands import ROOT
from tests.synthetic_runs import FACTS
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.reporting.causes import CAUSES, suspects
from torchpet.reporting.verdict import fit_verdict
from torchpet.selection.misfit import fit_checks
from torchpet.selection.misfit.scores import Score, best_of, scatter


def small(error, size):
    return wrong_scan("limbs", 300_000, 0, error, size, side=32, views=24)


def at_the_truth(scan, **parts):
    posterior = assemble(scan, **parts)
    image = torch.tensor(scan.truth[None]).float()
    return fit_checks(Target(posterior), posterior.centre, scan, image)


def test_a_right_model_raises_no_alarm():
    assert not suspects(checked(small("right", 0)))


@pytest.mark.parametrize(
    ("error", "size", "estimate"),
    [("centre", 0.5, 6.25), ("mu_shift", 10, 10), ("background", -0.2, 0.25)],
)
def test_an_error_is_named_and_measured(error, size, estimate):
    checks = checked(small(error, size))
    name = suspects(checks)[0]
    assert name.replace("tails", "background") == error
    assert checks[name]["size"] == pytest.approx(estimate, rel=0.3)


def test_a_bad_view_of_a_stack_is_found_in_any_order_of_the_views():
    scan = torchpet.simulate(image_size=24, planes=2, views=20, counts=2e5, attenuation=True)
    order = np.random.default_rng(0).permutation(20)
    factors = scan.factors[:, order]
    factors[1, 7] *= 1.5
    data = {"counts": scan.counts[:, order], "angles": scan.angles[order], "factors": factors}
    checks = at_the_truth(replace(scan, **data))
    assert suspects(checks)[0] == "view" and checks["view"]["where"] == "view 7 of plane 1"


def test_a_list_shows_a_dead_crystal():
    scan = torchpet.simulate(events=True, image_size=16, planes=4, counts=100_000)
    pairs = scan.geometry.pairs
    dead = np.bincount(pairs.ravel()).argmax()
    checks = at_the_truth(replace(scan, mask=(pairs != dead).all(1)))
    assert checks["crystal"]["where"] == f"crystal {dead}"


def test_another_likelihood_is_not_checked():
    class Own(torchpet.Poisson):
        pass

    assert at_the_truth(torchpet.simulate(image_size=16, views=12), likelihood=Own()) == {}


def test_the_tails_are_those_of_known_laws():
    assert 2 * stats.norm.sf(best_of(5, 100)) == pytest.approx(200 * stats.norm.sf(5))
    mean, total = np.full(400, 1e4), stats.chi2.isf(1e-4, 400)
    score = scatter(mean, mean * (total / 400 - 1), mean, 1 / mean, 0)
    assert score.record()["p"] == pytest.approx(1e-4, rel=0.2)


def test_the_verdict_names_the_cause_and_says_what_was_checked():
    summary = FACTS | {"converged": True}
    assert "No aimed check" in fit_verdict(summary).evidence
    checks = {"centre": Score(2, 6, 0.4).record(), "pixels": Score(0.2, 9, 0.05).record()}
    verdict = fit_verdict(summary | {"fit_checks": checks})
    assert verdict.grade == "bad" and "data.image_size" in verdict.advice
    tiny = {"centre": Score(0.1, 6, 0.4).record()}
    assert fit_verdict(summary | {"fit_checks": tiny}).grade == "good"


def test_the_remedies_name_real_keys():
    files = {"data": "file", "likelihood": "poisson", "operator": "radon"}
    for group, key in re.findall(r"`(\w+)\.(\w+)", " ".join(c.remedy for c in CAUSES.values())):
        assert key in yaml.safe_load((ROOT / "conf" / group / f"{files[group]}.yaml").read_text())


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_a_lists_background_is_flagged_only_if_it_is_wrong(share):
    physics = {"tof_fwhm": 60, "background_fraction": 0.3}
    scan = torchpet.simulate(events=True, image_size=16, planes=6, counts=15_000, **physics)
    total = share * scan.background_total
    scan = scan.with_bins(background=share * scan.background, background_total=total)
    prior, engine = torchpet.Matern(variance=10, length=40), torchpet.Engine(warmup=0, draws=4)
    check = torchpet.reconstruct(scan, prior=prior, engine=engine).summary["fit_checks"][
        "background"
    ]
    assert check["flagged"] == (share < 1)
    assert check["size"] == pytest.approx(1 / share - 1, abs=0.2)


def test_only_a_missing_gradient_skips_the_check_of_the_mu_maps_place():
    class InNumPy(torchpet.Term):
        def forward(self, z):
            return torch.tensor(np.square(z.numpy()).sum((1, 2)), dtype=torch.float64)

    class Failing(InNumPy):
        def gradient(self, z):
            raise RuntimeError("out of memory")

    scan = torchpet.simulate(image_size=16, views=12, attenuation=True)
    assert "mu_shift" in at_the_truth(scan)
    assert at_the_truth(scan).keys() - at_the_truth(scan, prior=InNumPy()).keys() == {"mu_shift"}
    with pytest.raises(RuntimeError, match="out of memory"):
        at_the_truth(scan, prior=Failing())
