import pytest
import torch

import torchpet
from tests.own_parts import Hyperbola, Normal, Place, Shaded, Walk
from torchpet.testing import check_component, check_sampler


@pytest.mark.parametrize(
    "kind",
    [Shaded, Hyperbola, Normal, torchpet.Radon, torchpet.Softplus, torchpet.Erf, torchpet.Poisson],
)
def test_sound_components_pass(kind):
    check_component(kind())


def prior(forward, **methods):
    return type("Faulty", (torchpet.Prior,), {"forward": forward, **methods})()


def squares(self, z):
    return z.square().flatten(1).sum(1)


class Lopsided(torchpet.Radon):
    def adjoint(self, sinogram):
        return super().adjoint(sinogram).flip(-1)


class Signed(torchpet.Reparametrization):
    def forward(self, z):
        return z + 0


@pytest.mark.parametrize(
    ("component", "fault"),
    [
        (prior(lambda self, z: z.square().sum()), "shape"),
        (prior(lambda self, z: squares(self, z - z.mean(0))), "other chains"),
        (prior(lambda self, z: squares(self, z.mul_(2))), "change its argument"),
        (prior(lambda self, z: squares(self, z.detach())), "does not match"),
        (prior(lambda self, z: squares(self, (z - 9).sqrt())), "not finite"),
        (prior(squares, gradient=lambda self, z: 1.9 * z), "does not match"),
        (Lopsided(), "does not match"),
        (Signed(), "negative"),
    ],
)
def test_faults_of_components_are_named(component, fault):
    with pytest.raises(AssertionError, match=fault):
        check_component(component)


@pytest.mark.parametrize("kind", [Walk, torchpet.HMC, torchpet.PCN, torchpet.PCNL, torchpet.PDPCN])
def test_sound_samplers_pass(kind):
    check_sampler(kind())


class Greedy(Walk):
    def init(self, z):
        state = super().init(z)
        return state._replace(energy=1.5 * state.energy)


class Forgetful(Walk):
    def step(self, state, generator):
        return super().step(state, torch.default_generator)


@pytest.mark.parametrize(("kind", "fault"), [(Greedy, "drift"), (Forgetful, "generator")])
def test_faults_of_samplers_are_named(kind, fault):
    with pytest.raises(AssertionError, match=fault):
        check_sampler(kind())


class Altered(Walk):
    """A walk with its log ratio times ``sign``, and its step ``fixed`` if that is given."""

    def __init__(self, step_size="auto", sign=1, fixed=None, projects=True):
        super().__init__(step_size)
        self.sign, self.fixed, self.projects = sign, fixed, projects

    def step(self, state, generator):
        noise = torch.randn(state.z.shape, generator=generator)
        noise = self.target.gaussian.project(noise) if self.projects else noise
        size = self.step_size if self.fixed is None else self.fixed
        proposal = self.init(state.z + size * noise)
        log_ratio = self.sign * (state.energy - proposal.energy)
        return torchpet.metropolis(state, proposal, log_ratio, generator)


class Partial(Walk):
    """A walk whose energy is the Gaussian's and those named."""

    def __init__(self, step_size, parts):
        super().__init__(step_size)
        self.parts = parts

    def init(self, z):
        prior = self.target.prior
        terms = {"own": prior(z), "tv": prior.tv_term(z)}
        terms["counts"] = self.target.potential(z) - sum(terms.values())
        return Place(z, self.target.gaussian(z) + sum(terms[name] for name in self.parts))


@pytest.mark.parametrize("step_size", ["auto", 1e-4])
@pytest.mark.parametrize(
    ("kind", "options", "fault"),
    [
        (Partial, {"parts": []}, "ignores the counts and the prior's terms"),
        (Partial, {"parts": ["own", "tv"]}, r"ignores the counts\."),
        (Partial, {"parts": ["counts"]}, "ignores the prior's terms"),
        (Partial, {"parts": ["counts", "own"]}, "ignores the prior's TV"),
        (Partial, {"parts": ["counts", "tv"]}, "ignores the prior's own"),
        (Altered, {"sign": 0}, "accepts every proposal"),
        (Altered, {"sign": -1}, "reversed"),
        (Altered, {"projects": False}, "leave the prior's `modes`"),
    ],
)
def test_wrong_walks_are_caught_at_any_step_size(kind, options, fault, step_size):
    with pytest.raises(AssertionError, match=fault):
        check_sampler(kind(step_size, **options))


@pytest.mark.parametrize(("sign", "fault"), [(0, "accepts every"), (-1, "reversed")])
def test_a_small_step_of_the_samplers_own_hides_nothing(sign, fault):
    with pytest.raises(AssertionError, match=fault):
        check_sampler(Altered(sign=sign, fixed=1e-3))


@pytest.mark.parametrize("options", [{"step_size": 1e-4}, {"step_size": 30}, {"fixed": 1e-3}])
def test_a_sound_walk_passes_at_any_step(options):
    check_sampler(Altered(**options))


def test_chains_that_stand_still_do_not_pass():
    with pytest.raises(AssertionError, match="do not move"):
        check_sampler(Altered(fixed=0))


@pytest.mark.parametrize("sign", [0, -1])
@pytest.mark.parametrize("kind", [torchpet.HMC, torchpet.PCN, torchpet.PCNL])
def test_a_wrong_ratio_is_caught_in_any_kind_of_sampler(kind, sign, monkeypatch):
    def wrong(state, proposal, log_ratio, *rest, **named):
        return torchpet.metropolis(state, proposal, sign * log_ratio, *rest, **named)

    monkeypatch.setattr(f"{kind.__module__}.metropolis", wrong)
    short = {"path_length": 0.5} if kind is torchpet.HMC else {}
    with pytest.raises(AssertionError, match="drift"):
        check_sampler(kind(step_size=0.05, **short))


def test_a_sampler_may_refuse_a_prior_with_modes():
    class Refusing(Altered):
        def setup(self, target):
            super().setup(target)
            if target.gaussian.truncated:
                raise torchpet.InputError("This sampler needs all the modes.")

    check_sampler(Refusing(projects=False))
