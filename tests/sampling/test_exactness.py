"""Every sampler against posteriors that were computed another way."""

import json
from functools import cache

import numpy as np
import pytest
import torch

import torchpet
from tests.small_problems import Problem
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.sampling.chains import Chains
from torchpet.sampling.starts import scattered

CHAINS = 256
#: Each sampler's steps of warm-up, and after it, on a small problem.
SAMPLERS = {"PCN": (120, 400), "PCNL": (120, 200), "PDPCN": (120, 250), "HMC": (30, 30)}
PROBLEMS = {
    "all modes": Problem(),
    "truncated": Problem(modes=3),
    "matern": Problem("matern"),
    "no tv": Problem("matern", tv_weight=0.0),
}
SIGMAS = 5.5  # a correct sampler passes all of these tests but for one seed in 10,000


def sample(posterior, sampler, warmup, steps, thin=1):
    """Draws of the activity as (chain, draw, pixel), and the mean acceptance."""
    generator = torch.Generator().manual_seed(0)
    chains = Chains(sampler, Target(posterior), warmup)
    chains.start(scattered(posterior, CHAINS, generator))
    draws, acceptance = [], []
    for step in range(-warmup, steps):
        acceptance.append(float(chains.step(generator).acceptance.mean()))
        if step >= 0 and step % thin == 0:
            draws.append(posterior.reparametrization(chains.state.z).flatten(1))
    return torch.stack(draws, 1).double().numpy(), np.mean(acceptance[warmup:])


def mean_and_error(values):
    """The chains are independent, so the scatter of their means gives the error."""
    return values.mean((0, 1)), values.mean(1).std(0, ddof=1) / CHAINS**0.5


@cache
def reference(problem):
    return problem.moments()


def worst_deviation(problem, sampler, warmup, steps):
    draws, acceptance = sample(
        assemble(problem.scan(), **problem.components()), sampler, warmup, steps
    )
    ours, error = mean_and_error(np.concatenate([draws, draws**2], -1))
    theirs, their_error = reference(problem)
    error = np.hypot(error, their_error)
    assert np.max(error / theirs) < 0.02, "too few draws to tell"
    return np.max(np.abs(ours - theirs) / error), acceptance


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_moments_match_importance_sampling(name, problem):
    sampler = getattr(torchpet, name)()
    deviation, acceptance = worst_deviation(problem, sampler, *SAMPLERS[name])
    assert deviation < SIGMAS
    assert acceptance == pytest.approx(sampler.target_acceptance, abs=0.06)


def test_pd_pcn_is_exact_with_a_poor_drift():
    sampler = torchpet.PDPCN(penalty=0.05, modes=2)
    assert worst_deviation(Problem(), sampler, 120, 300)[0] < SIGMAS


class DroppedTerm(torchpet.PCNL):
    def _r(self, z, v):
        return super()._r(z, v) - self.step_size / 4 * z.drift.square().flatten(1).sum(1)


class Uncentred(torchpet.PCN):
    """Proposes √(1 - β²) z + β w with w ~ N(ξ, C), as the paper prints it."""

    def step(self, state, generator):
        beta, gaussian = self.step_size, self.target.gaussian
        w = gaussian.field(torch.randn(state.white.shape, generator=generator))
        proposal = self.init((1 - beta**2) ** 0.5 * state.z + beta * w)
        log_ratio = state.potential - proposal.potential
        return torchpet.metropolis(state, proposal, log_ratio, generator)


@pytest.mark.parametrize("faulty", [DroppedTerm, Uncentred])
def test_a_faulty_sampler_is_caught(faulty):
    assert worst_deviation(Problem(), faulty(), 120, 300)[0] > 2 * SIGMAS


@pytest.mark.parametrize(
    ("name", "warmup", "steps", "thin"),
    [("PCN", 1500, 1500, 30), ("PCNL", 500, 500, 10), ("PDPCN", 700, 750, 15), ("HMC", 40, 30, 1)],
)
def test_the_reference_case(shared, name, warmup, steps, thin):
    folder = shared / "cases" / "exact"
    model, exact = (
        json.loads((folder / "model.json").read_text()),
        np.load(folder / "posterior.npz"),
    )
    posterior = assemble(
        torchpet.read_scan(folder / "scan.npz"),
        torchpet.Matrix(folder / "matrix.npz"),
        torchpet.Erf(**model["reparametrization"]),
        torchpet.TVGaussian(**model["prior"]),
    )
    draws, _ = sample(posterior, getattr(torchpet, name)(), warmup, steps, thin)
    mean, sd, low, high = (exact[k].ravel() for k in ("mean", "sd", "hpdi_low", "hpdi_high"))
    relative = exact["mean_mcse"].ravel() / sd  # the reference's own error, in standard deviations
    for values, wanted, spread in (
        (draws, mean, sd),
        ((draws - mean) ** 2, sd**2, 2 * sd**2),
        ((draws >= low) & (draws <= high), 0.95, 0.22),
    ):
        ours, error = mean_and_error(values)
        assert np.max(np.abs(ours - wanted) / np.hypot(error, relative * spread)) < SIGMAS
    assert np.mean(draws.std((0, 1)) / sd) == pytest.approx(1, abs=0.03)
