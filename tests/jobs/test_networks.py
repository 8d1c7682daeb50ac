"""A trained network is stored and resumed with its run. What cannot be is named at the start."""

import importlib
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import torchpet
from tests.commands import ROOT, TINY, skip_reports
from tests.jobs import tiny
from tests.jobs.tiny import FIXED, assert_same, run, stopped, total
from torchpet import InputError, InputWarning, resume
from torchpet.jobs.recipe import Recipe
from torchpet.testing import check_component

pytestmark = pytest.mark.filterwarnings("error::torchpet.InputWarning")


@pytest.fixture(autouse=True)
def _no_reports(monkeypatch):
    skip_reports(monkeypatch)


def layers():
    """With random weights and running statistics, and left in training mode."""
    made = [nn.Conv2d(1, 3, 3, padding=1, bias=False), nn.BatchNorm2d(3), nn.Dropout(), nn.GELU()]
    network = nn.Sequential(*made, nn.Upsample(size=(4, 4)), nn.Conv2d(3, 1, 1))
    network(torch.randn(4, 1, 8, 8))
    return network


class Residual(nn.Module):
    def __init__(self, depth):
        super().__init__()
        self.blocks = nn.ModuleList(nn.Conv2d(1, 1, 3, padding="same") for _ in range(depth))
        self.activation, self.gain = nn.functional.silu, nn.Parameter(torch.rand(()))

    def forward(self, x):
        for block in self.blocks:
            x = x + self.gain * self.activation(block(x))
        return x


class Given(torchpet.Term):
    def __init__(self, network=None):
        super().__init__()
        self.network = network

    def forward(self, z):
        return total(self.network(z[:, None]) ** 2)


class Built(Given):
    def __init__(self, path=None, odd=False):
        super().__init__(layers())
        self.guide = torchpet.SideImage(np.ones((8, 8)))
        if path:
            self.network.load_state_dict(load_file(path))
        if odd:  # none of this can be stored, but the constructor makes it again
            self.network[0] = nn.utils.parametrizations.weight_norm(self.network[0])
            self.network.register_forward_hook(lambda module, given, made: 2 * made)
            self.function = lambda x: x


class Starred(tiny.RidgeTerm):
    def __init__(self, *weights):
        super().__init__(sum(weights))


def with_(thing, **attributes):
    for name, value in attributes.items():
        setattr(thing, name, value)
    return thing


def prior(term):
    return torchpet.Prior(**FIXED, terms={"net": term})


TERMS = {
    "built": Built,
    "built with hooks": lambda: Built(odd=True),
    "given layers": lambda: Given(layers()),
    "given a class": lambda: Given(Residual(2).double()),
    "given in half precision": lambda: Given(layers().bfloat16()),
    "set later": lambda: with_(Given(), network=layers()),
    "replaced": lambda: with_(Built(), network=Residual(1)),
}


@pytest.mark.parametrize("make", TERMS.values(), ids=TERMS)
def test_a_network_is_resumed_with_its_weights(make, tmp_path):
    term = make()
    whole = run(prior=prior(term))
    assert_same(resume(stopped(tmp_path / "a", prior=prior(term))), whole)
    (stopped(tmp_path / "b", prior=prior(term)) / "checkpoint" / "state.safetensors").unlink()
    (tmp_path / "b" / "checkpoint" / "draws.bin").unlink()  # as if killed before its first step
    assert_same(resume(tmp_path / "b"), whole)
    assert term.network.training and all(p.requires_grad for p in term.parameters())


@pytest.mark.parametrize("fate", ["gone", "retrained", "another network"])
def test_the_file_of_weights_is_not_needed_again(fate, tmp_path):
    save_file(layers().state_dict(), path := tmp_path / "weights.safetensors")
    whole, folder = run(prior=prior(Built(path))), stopped(tmp_path / "a", prior=prior(Built(path)))
    path.unlink()
    if fate != "gone":
        save_file((layers() if fate == "retrained" else Residual(1)).state_dict(), path)
    assert_same(resume(folder), whole)


def test_a_constructor_that_is_needed_and_fails_is_named(tmp_path):
    save_file(layers().state_dict(), path := tmp_path / "weights.safetensors")
    folder = stopped(tmp_path / "a", prior=prior(Built(path, odd=True)))
    path.unlink()
    tiny.assert_refused(folder, "prior.terms.net cannot be made again.*weights.safetensors")


def test_a_run_evaluates_the_network_in_eval_mode_and_without_its_gradients():
    seen, term = [], Built()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Built, "forward", lambda own, z: seen.append(own) or Given.forward(own, z))
        run(prior=prior(term), sampler=torchpet.HMC(path_length=0.2))
    z = torch.randn(2, 8, 8)
    energy = seen[-1](z)
    assert not energy.requires_grad and all(p.grad is None for p in seen[-1].parameters())
    assert torch.equal(energy, term.eval()(z))


@pytest.mark.parametrize("make", [Built, lambda: Given(layers())])
def test_other_weights_are_another_posterior(make, tmp_path):
    with pytest.raises(InputError, match="different posteriors.*prior"):
        torchpet.merge([run(prior=prior(make()), seed=seed) for seed in (0, 1)], tmp_path / "a")


def local_class():
    class Local(nn.Identity):
        pass

    return Local()


def hooked():
    (network := layers()).register_forward_hook(lambda module, given, made: 2 * made)
    return network


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Given(lambda x: x), "prior.terms.net.network is or holds a function"),
        (lambda: with_(Given(), network=torch.cosh), "net.network is or holds a function"),
        (lambda: Given(nn.Sequential(local_class())), r"network.0 is of the class \S+Local"),
        (lambda: Given(with_(Residual(1), activation=torch.cosh)), "network.activation is or"),
        (lambda: Given(hooked()), "A hook of prior.terms.net.network"),
        (lambda: with_(Built(), network=hooked()), "A hook of prior.terms.net.network"),
    ],
)
def test_what_cannot_be_resumed_is_named_at_the_start(make, words, tmp_path):
    with pytest.warns(InputWarning, match=words):
        stopped(tmp_path / "a", step=1, prior=prior(make()))
    with pytest.warns(InputWarning) as caught:
        assert run(prior=prior(make())).summary["notes"] == [str(caught[0].message)]
    with warnings.catch_warnings(action="ignore"):
        tiny.assert_refused(tmp_path / "a", "cannot be (stored|imported)")


def test_a_class_of_the_script_is_named(monkeypatch):
    kind = type("Scripted", (tiny.RidgeTerm,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "Scripted", kind, raising=False)
    assert "Scripted, which only the script" in Recipe.of({"prior": kind()}).notes[0]


def test_arguments_without_names_are_named():
    assert "prior was given *args" in Recipe.of({"prior": Starred(1.0)}).notes[0]
    assert not Recipe.of({"prior": Starred()}).notes


def test_the_example_learns_to_find_noise_and_resumes_without_its_file(command):
    sys.path.append(str(ROOT / "examples"))
    example = importlib.import_module("denoiser")
    example.train("w.safetensors", size=24, steps=100)
    check_component(term := example.Denoiser("w.safetensors"))
    clean = example.planes(torch.tensor(torchpet.simulate(image_size=24).truth).float()[None])
    noise = example.NOISE * torch.randn(16, 1, 24, 24)
    assert (term.network(clean + noise) - noise).square().mean() < 0.8 * example.NOISE**2

    own = f"run {TINY} prior.terms.net._target_=denoiser.Denoiser"
    own += " prior.terms.net.weights=w.safetensors"
    command(f"{own} hydra.run.dir=short")
    command(f"{own} engine.draws=9 hydra.run.dir=long")
    yaml = f"--config-dir '{ROOT}/examples/conf' prior=denoiser prior.weights=w.safetensors"
    command(f"run {yaml} --cfg job")
    Path("w.safetensors").unlink()
    command("resume short engine.draws=9")
    assert np.array_equal(torchpet.load("short").draws, torchpet.load("long").draws)
