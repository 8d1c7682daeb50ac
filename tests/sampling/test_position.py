"""The density is a function of its position, and each unknown keeps its own draws."""

import numpy as np
import pytest
import torch

import torchpet
from tests.small_problems import Problem
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.model.unknowns import cached
from torchpet.sampling.chains import Chains
from torchpet.sampling.starts import scattered

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")


class Shifted(torchpet.Term):
    """z is drawn toward the first of some unknowns, which all lie near 7."""

    def __init__(self, names, shape=()):
        super().__init__()
        self.found = torch.nn.ModuleList(torchpet.Unknown(n, 7, 0.01, shape=shape) for n in names)
        self.computed = 0

    def forward(self, z):
        return (z.mean((1, 2)) - cached(self, self._level)).double().square() / 2

    def _level(self):
        self.computed += 1
        value = self.found[0].value
        return value.reshape(len(value), -1)[:, 0]


def posterior_with(*terms, **parts):
    prior = torchpet.Matern(1.0, 2.0, 0.0, edge_weight=0, terms=list(terms))
    return assemble(Problem().scan(), Problem().components()["operator"], prior=prior, **parts)


@torch.no_grad()
def test_conditional_targets_leave_each_other_and_the_model_alone():
    posterior = posterior_with(Shifted(["level"]))
    target, z = Target(posterior), torch.zeros(2, 2, 3)
    (term,) = posterior.prior.added_terms.values()
    before, whites = target.potential(z), torch.tensor([100.0, -100.0])
    up, down = target.given({"level": whites}), target.given({"level": -whites})
    term.computed = 0
    for _ in range(3):
        np.testing.assert_allclose(up.potential(z) - before, [7.5, -6.5], rtol=1e-5)
        np.testing.assert_allclose(down.only(bool).potential(z) - before, [-6.5, 7.5], rtol=1e-5)
    assert term.computed == 2
    assert torch.equal(target.potential(z), before)
    assert torch.equal(up.given_mean().potential(z), before)


class Keeping(torchpet.PCN):
    """It keeps what ``setup`` gave it, and calls a component itself."""

    def setup(self, target):
        super().setup(target)
        self.kept, self.view = target, target.only(bool)
        (self.term,) = target.prior.added_terms.values()

    def step(self, state, generator):
        self.seen = self.kept.potential(state.z), self.view.potential(state.z), self.term(state.z)
        return super().step(state, generator)


@torch.no_grad()
def test_what_a_sampler_keeps_of_the_model_sees_the_chains_own_unknowns():
    posterior, generator = posterior_with(Shifted(["level"])), torch.Generator().manual_seed(0)
    chains = Chains(Keeping(step_size=0.1), Target(posterior), 0)
    chains.start(scattered(posterior, 4, generator))
    for _ in range(3):
        position = chains.position
        chains.step(generator)
    assert position["level"].std() > 0
    potential = Target(posterior).given(position).potential(position["z"])
    term = (position["z"].mean((1, 2)) - 7 - 0.01 * position["level"]).double().square() / 2
    torch.testing.assert_close(chains.sampler.seen, (potential, potential, term), rtol=1e-6, atol=0)


def test_unknowns_with_the_names_of_statistics_keep_their_own_draws(tmp_path):
    names = ("energy", "acceptance", "variance", "region_mean", "fwhm", "background_scale")
    scan = torchpet.simulate(image_size=8, views=6, counts=3000)
    prior = torchpet.Matern(1.0, 30.0, 0.0, edge_weight=0, terms=[Shifted(list(names))])
    torchpet.reconstruct(scan, tmp_path, prior=prior, engine=torchpet.Engine(2, 2, 4))
    result = torchpet.resume(tmp_path, draws=6)
    for name in names:
        assert result.unknowns[name].shape == (2, 6)
        np.testing.assert_allclose(result.unknowns[name], 7, atol=0.1)
    assert result.trace["energy"].min() > 8 and result.trace["acceptance"].max() <= 1
    assert result.summary["hyperparameters"]["variance"] == 1


@pytest.mark.parametrize("name", ["z", "image", "draw", "row", "_tensor_", "two words"])
def test_a_name_that_is_always_taken_is_refused(name):
    with pytest.raises(torchpet.InputError, match=name):
        torchpet.Unknown(name)


@pytest.mark.parametrize("name", ["region_mean", "region_total_dim_0", "other_dim_0", "fwhm"])
def test_a_name_that_this_run_would_store_twice_is_refused_at_once(name, tmp_path):
    scan = torchpet.simulate(image_size=8, views=6, counts=3000)
    parts = {"operator": torchpet.Radon(30, 5), "prior": Shifted(["other", name], shape=(2,))}
    anatomy = torchpet.Anatomy((scan.truth > scan.truth.mean()).astype(int), 0)
    with pytest.raises(torchpet.InputError, match=f"{name}.* Rename"):
        torchpet.reconstruct(scan, tmp_path / "run", anatomy=anatomy, **parts)
    assert not (tmp_path / "run").exists()
