import inspect
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

import torchpet
from torchpet.app.config import CONF, Config, opened
from torchpet.app.main import _RUN_EXAMPLES
from torchpet.app.overrides import for_hydra

FILES = sorted(f for f in CONF.glob("*/*.yaml") if f.parent.name != "experiment")


def composed(*overrides):
    with opened(Namespace(overrides=overrides, config_dir=None, config_name="config")) as command:
        return Config.of(command.compose(command.overrides)).values


@pytest.mark.parametrize("file", FILES, ids=lambda f: f"{f.parent.name}={f.stem}")
def test_a_group_has_the_arguments_and_defaults_of_its_target(file):
    keys = yaml.safe_load(file.read_text())
    name = {"data": "read_scan", "simulation": "simulate"}.get(file.parent.name)
    target = getattr(torchpet, name or keys.pop("_target_").removeprefix("torchpet."))
    arguments = inspect.signature(target if name else target.__init__).parameters
    required = None if name else "???"
    assert keys == {
        key: required if p.default is p.empty else p.default
        for key, p in arguments.items()
        if key != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    assert name or file.parent.name in ("engine", "anatomy") or file.stem in _RUN_EXAMPLES


def test_the_papers_setting():
    paper = composed("experiment=paper")
    assert paper["prior"] == {
        "_target_": "torchpet.TVGaussian",
        **{"variance": 2, "length": 0.128, "mean": 0, "tv_weight": 1.2, "modes": 6000},
    }
    assert paper["reparametrization"] == {"_target_": "torchpet.Erf", "a": 1, "b": 1.001, "c": 0.7}
    assert paper["sampler"]["_target_"] == "torchpet.PDPCN"
    assert paper["engine"]["max_seconds"] <= 300
    assert not paper["simulation"]["normalize"]


def test_the_papers_setting_mixes_with_other_choices():
    mixed = composed("experiment=paper", "sampler=hmc", "prior=matern", "simulation.image=é.nii")
    usual = composed()
    assert all(mixed[group] == usual[group] for group in ("sampler", "prior", "engine"))
    assert mixed["simulation"]["normalize"]


@pytest.mark.parametrize(
    "name", ["a b.npz", "é.npz", "a,b.npz", "k=1.npz", "it's (1).npz", "[x]", "1e3", "a, é=b\\c"]
)
def test_paths_are_taken_as_typed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).touch()
    for key in ("data.path", "anatomy.labels", "anatomy.image", "anatomy.names", "hydra.run.dir"):
        (override,) = OverridesParser.create().parse_overrides(for_hydra([f"{key}={name}"]))
        assert override.value() == name


def test_lists_and_sweeps_keep_their_meaning():
    assert for_hydra(same := ["seed=1,2", "data.planes=[1,2]", "seed=range(3)", "~seed"]) == same
    assert for_hydra(["data.path=é.npz,b.npz"]) == ["data.path='é.npz','b.npz'"]


def test_help_imports_nothing_heavy():
    script = """if True:
        import contextlib, sys
        from torchpet.app.main import execute
        for name in ([], ["run"], ["simulate"], ["check"], ["regions"], ["resume"], ["merge"]):
            with contextlib.suppress(SystemExit):
                execute([*name, "--help"])
        assert not {"torch", "numpy", "hydra"} & sys.modules.keys()
    """
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert shown.stdout.count(b"usage: torchpet") == 7


def test_a_single_run_refuses_a_group_whose_choice_is_left_open(command):
    Path("own").mkdir()
    Path("own/open.yaml").write_text("defaults:\n  - sampler: ???\n  - _self_\n")
    assert "must specify 'sampler'" in command("run -cd own -cn open", status=2)
