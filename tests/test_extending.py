import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import torchpet
from tests.commands import ROOT, SHORT, SMALL, TINY
from torchpet.testing import check_component

EXAMPLES = ROOT / "examples"


@pytest.fixture
def scan(command):
    """The examples can be imported, and there is an MR image with the phantom's borders."""
    sys.path.append(str(EXAMPLES))
    scan = torchpet.simulate(image_size=16, views=12, counts=2e4)
    np.save("mr.npy", scan.truth)
    return scan


def test_the_examples_pass_the_checks(scan):
    check_component(importlib.import_module("relative_difference").RelativeDifference())
    check_component(importlib.import_module("mr_guided").MRGuided("mr.npy"), scan)


@pytest.mark.parametrize("sampler", ["hmc", "pcn", "pcnl", "pd_pcn"])
def test_a_prior_of_ones_own_has_every_sampler(scan, command, sampler):
    own = f"--config-dir '{EXAMPLES}/conf' prior=relative_difference"
    command(f"run {own} {SMALL} {SHORT} sampler={sampler} hydra.run.dir=r")
    assert torchpet.load("r").summary["acceptance"] > 0


def test_the_mr_image_guides_the_smoothing(scan, command):
    np.save("blank.npy", np.ones(scan.grid.shape))
    run = f"run --config-dir '{EXAMPLES}/conf' prior=mr_guided {SMALL} engine.warmup=15"
    for name in ("mr", "blank"):
        command(f"{run} engine.draws=8 prior.beta=20 prior.path={name}.npy hydra.run.dir={name}")
    assert torchpet.load("mr").summary["psnr"] > torchpet.load("blank").summary["psnr"] + 1


def test_every_other_part_can_be_ones_own_and_resumes(command):
    parts = {"operator": "Shaded", "reparametrization": "Hyperbola", "likelihood": "Normal"}
    run = f"run {TINY} " + " ".join(f"{k}._target_=tests.own_parts.{v}" for k, v in parts.items())
    for name, sampler in (("walk", "tests.own_parts.Walk"), ("hmc", "torchpet.HMC")):
        own = f"{run} sampler._target_={sampler} sampler.step_size=0.005"
        own += " sampler.path_length=0.02" * (name == "hmc")
        command(f"{own} hydra.run.dir={name}/short")
        command(f"{own} engine.draws=9 hydra.run.dir={name}/long")
        command(f"resume {name}/short engine.draws=9")
        short, long = (torchpet.load(f"{name}/{length}") for length in ("short", "long"))
        assert np.array_equal(short.draws, long.draws)
        assert long.summary["acceptance"] > 0.1


def test_a_term_joins_the_learnt_default_from_python_as_from_yaml(scan, command):
    own = f"--config-dir '{EXAMPLES}/conf' prior=relative_difference"
    command(f"run {own} {SMALL} {SHORT} hydra.run.dir=yaml")
    from_yaml = torchpet.load("yaml")
    with_term, without = (
        torchpet.reconstruct(
            from_yaml.scan, prior=prior, engine=torchpet.Engine(warmup=4, draws=6), threads=1
        )
        for prior in (importlib.import_module("relative_difference").RelativeDifference(), None)
    )
    assert np.array_equal(with_term.draws, from_yaml.draws)
    learnt, default = (result.summary["hyperparameters"] for result in (with_term, without))
    assert learnt.keys() == default.keys() and learnt["variance"] != default["variance"]


def test_several_terms_go_by_name_and_resume_without_the_mr_file(scan, command):
    terms = "prior.terms.mr._target_=mr_guided.MRGuided prior.terms.mr.path=mr.npy"
    terms += " prior.terms.rd._target_=relative_difference.RelativeDifference"
    command(f"run {TINY} {terms} hydra.run.dir=short")
    command(f"run {TINY} {terms} engine.draws=9 hydra.run.dir=long")
    Path("mr.npy").unlink()
    command("resume short engine.draws=9")
    short, long = torchpet.load("short"), torchpet.load("long")
    assert np.array_equal(short.draws, long.draws)
    assert {"the prior (term mr)", "the prior (term rd)"} <= long.summary["fingerprint"].keys()
