"""What is particular to pCN, pCNL and PD-pCN. That they are exact is tested beside this."""

import functools

import numpy as np
import pytest
import torch

import torchpet
from tests.interruption import interrupted_at
from tests.small_problems import Problem
from torchpet.kernels.differences import differences
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.optimize.admm import minimise
from torchpet.sampling import pd_pcn
from torchpet.sampling.chains import Chains
from torchpet.sampling.starts import scattered

PROBLEM = Problem(modes=5, exposure=10.0)


def run(sampler, out=None):
    engine = torchpet.Engine(chains=5, warmup=70, draws=12)
    parts = PROBLEM.components()
    return torchpet.reconstruct(PROBLEM.scan(), out, **parts, sampler=sampler, engine=engine)


@pytest.mark.parametrize("kind", [torchpet.PCN, torchpet.PCNL, torchpet.PDPCN])
def test_a_run_resumed_in_its_warm_up_has_the_same_draws(kind, tmp_path):
    with interrupted_at(30):
        run(kind(), tmp_path / "run")
    np.testing.assert_array_equal(torchpet.resume(tmp_path / "run").draws, run(kind()).draws)


def test_given_settings_are_not_tuned():
    tuning = run(torchpet.PDPCN(step_size=0.03, penalty=1.5)).summary["tuning"]
    assert tuning == {"step_size": 0.03, "penalty": 1.5}


def test_the_drift_is_the_gradient_of_the_lagrangian_in_the_leading_modes():
    posterior = assemble(PROBLEM.scan(), **PROBLEM.components(), dtype=torch.float64)
    target, z = Target(posterior), scattered(posterior, 4, torch.Generator().manual_seed(0))["z"]
    sampler = torchpet.PDPCN(penalty=2.0, modes=3)
    sampler.setup(target)
    start = sampler.prepare(z)
    found = minimise(target, z.mean(0, keepdim=True), gaussian=False, tolerance=pd_pcn._TOLERANCE)
    torch.testing.assert_close(start.mean(0), found.z[0])
    assert start.std(0).min() > 0

    white = target.gaussian.whiten(start).requires_grad_()
    field = target.gaussian.field(white)
    misfit = posterior.data.likelihood(posterior.data.operator(posterior.reparametrization(field)))
    gap = differences(field, [PROBLEM.pixel_size] * 2) - found.split
    (misfit.sum() + (found.multiplier * gap + 2.0 / 2 * gap**2).sum()).backward()
    scales = target.gaussian.scales
    kept = scales >= scales.flatten().sort().values[-3]
    torch.testing.assert_close(sampler.init(start).drift, white.grad * kept)


def test_the_tuned_penalty_moves_the_chains_furthest():
    scan = torchpet.simulate("paper", image_size=16, length_unit="pixel", views=12, factor=0.5)
    prior = torchpet.TVGaussian(2.0, 0.128, tv_weight=3.0)
    posterior = assemble(scan, reparametrization=torchpet.Erf(), prior=prior)
    generator = torch.Generator().manual_seed(0)
    chains = Chains(torchpet.PDPCN(), Target(posterior), 1000)
    chains.start(scattered(posterior, 64, generator))
    for _ in range(1000):
        chains.step(generator)
    sampler, tuned, jumps = chains.sampler, chains.sampler.penalty, []
    for sampler.penalty in (tuned / 4, tuned, tuned * 4):
        state = sampler.init(chains.state.z)
        moved = [sampler.step(state, generator)[0].z for _ in range(20)]
        jumps.append(float((torch.stack(moved) - state.z).square().mean()))
    assert jumps[1] > max(jumps[0], jumps[2])


def test_the_user_is_told_if_admm_stops_short(monkeypatch):
    monkeypatch.setattr(pd_pcn, "minimise", functools.partial(minimise, iterations=1))
    with pytest.warns(torchpet.InputWarning, match="ADMM did not converge"):
        result = run(torchpet.PDPCN())
    assert "ADMM did not converge" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (torchpet.PCN, "step_size", 1.5),
        (torchpet.PCNL, "step_size", 2.5),
        (torchpet.PCNL, "target_acceptance", 1),
        (torchpet.PDPCN, "penalty", -1),
        (torchpet.PDPCN, "modes", 0),
        (torchpet.PDPCN, "modes", 6),
    ],
)
def test_bad_settings_are_named(kind, setting, value):
    with pytest.raises(torchpet.InputError, match=f"sampler.{setting}"):
        run(kind(**{setting: value}))
