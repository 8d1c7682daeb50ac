import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest
import yaml

import torchpet
from tests.commands import ROOT, SHORT, SMALL
from torchpet.app.components import build
from torchpet.app.config import Config, opened
from torchpet.app.main import execute

CLASSES = """
import torchpet
from torchpet.state.settings import Configurable


class Own(torchpet.Prior):
    def __init__(self, variance=4.0, tv_weight=3.0, terms=None):
        super().__init__(variance, 30.0, tv_weight=tv_weight)
        self.given = terms


class Needy(Configurable):
    def __init__(self, tv_weight, variance=4.0):
        pass


class Huber(Configurable):
    def __init__(self, beta, delta=0.5):
        self.beta = beta
"""
OWN, HUBER = "prior._target_=own_classes.Own", "own_classes.Huber"
WRITTEN = "_target_: own_classes.Own, tv_weight: 0.0"  # which is the built-in's value too
NESTING = {"prior/nest.yaml": "{_target_: own_classes.Own, terms: null}"}


@pytest.fixture(autouse=True)
def _own_folder(command):
    Path("own_classes.py").write_text(CLASSES)
    Path("conf").mkdir()
    sys.path.append(str(Path.cwd()))
    yield
    sys.modules.pop("own_classes", None)


def write(files):
    for name, text in files.items():
        Path("conf", name).parent.mkdir(exist_ok=True)
        Path("conf", name).write_text(text)


def prior(*overrides, name="config"):
    with opened(Namespace(overrides=overrides, config_dir="conf", config_name=name)) as command:
        return build(Config.of(command.compose(command.overrides)), "prior")


@pytest.mark.parametrize(
    ("files", "overrides", "name"),
    [
        ({}, [OWN, "prior.tv_weight=0.0"], "config"),
        ({}, ["prior={_target_:own_classes.Own,tv_weight:0.0}"], "config"),
        (
            {"experiment/e.yaml": f"# @package _global_\nprior: {{{WRITTEN}}}"},
            ["experiment=e"],
            "config",
        ),
        ({"prior/p.yaml": f"{{{WRITTEN}}}"}, ["prior=p"], "config"),
        ({"prior/matern.yaml": f"{{{WRITTEN}}}"}, [], "config"),
        ({"prior/p.yaml": f"{{defaults: [matern, _self_], {WRITTEN}}}"}, ["prior=p"], "config"),
        ({"main.yaml": f"defaults: [config, _self_]\nprior: {{{WRITTEN}}}"}, [], "main"),
        ({"main.yaml": "defaults: [config, _self_]\nprior: {tv_weight: 0.0}"}, [OWN], "main"),
    ],
)
def test_a_written_value_is_given_and_shown_and_no_other(files, overrides, name, capsys):
    write(files)
    assert prior(*overrides, name=name).settings == {"variance": 4, "tv_weight": 0, "terms": None}
    assert execute(["run", "-cd", "conf", "-cn", name, *overrides, "--cfg", "job"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["prior"] == yaml.safe_load(f"{{{WRITTEN}}}")


def test_each_job_of_a_sweep_is_given_the_written_values(command):
    write({"experiment/e.yaml": f"# @package _global_\nprior: {{{WRITTEN}}}"})
    command(f"run -m -cd conf experiment=e {SMALL} {SHORT} prior.variance=1,2 hydra.sweep.dir=s")
    given = [torchpet.load(run.parent).settings["prior"] for run in Path("s").glob("*/*.nc")]
    assert sorted((p["variance"], p["tv_weight"]) for p in given) == [(1, 0), (2, 0)]


def test_a_written_key_that_the_class_does_not_take_is_refused():
    write({"main.yaml": "defaults: [config, _self_]\nprior: {length: auto}"})
    with pytest.raises(torchpet.InputError, match="no setting prior.length"):
        prior(OWN, name="main")


def test_a_built_ins_value_stays_where_the_class_has_no_default():
    assert prior("prior._target_=own_classes.Needy").settings == {"tv_weight": 0, "variance": 4}


def test_a_shipped_experiment_gives_the_keys_that_the_class_takes():
    given = prior("experiment=paper", OWN).settings
    assert given == {"variance": 2, "tv_weight": 1.2, "terms": None}


def test_a_file_that_builds_on_its_own_name_is_refused(command):
    write({"prior/matern.yaml": "defaults: [matern, _self_]"})
    assert "another name" in command("run -cd conf", status=2)


def test_showing_built_in_classes_imports_no_torch():
    script = """if True:
        import sys
        from torchpet.app.main import execute
        execute(["run", "sampler._target_=torchpet.PCN", "--cfg", "job"])
        assert "torch" not in sys.modules
    """
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)
    assert yaml.safe_load(shown)["sampler"] == {"_target_": "torchpet.PCN"}


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        ([f"prior.terms.huber._target_={HUBER}", "prior.terms.huber.beta=2"], "huber"),
        (["prior.terms.huber.beta=2", f"prior.terms.huber._target_={HUBER}"], "huber"),
        ([f"prior.terms={{huber:{{_target_:{HUBER},beta:2}}}}"], "huber"),
        ([f"prior.terms=[{{_target_:{HUBER},beta:1}}]", "prior.terms.0.beta=2"], 0),
    ],
)
def test_nested_classes_are_built(overrides, key):
    write(NESTING)
    assert prior("prior=nest", *overrides).given[key].settings == {"beta": 2, "delta": 0.5}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            f"{{h:{{_target_:{HUBER},bta:2}}}}",
            r"prior.terms.h.bta. Did you mean prior.terms.h.beta",
        ),
        (f"[{{_target_:{HUBER}}}]", "Huber needs beta: add prior.terms.0.beta="),
        ("[{_target_:own_classes.Hubert}]", "cannot be imported"),
        ("[{_target_:3}]", "prior.terms.0._target_ must name a class"),
    ],
)
def test_faults_of_nested_classes_are_named(terms, message):
    write(NESTING)
    with pytest.raises(torchpet.InputError, match=message):
        prior("prior=nest", f"prior.terms={terms}")


@pytest.mark.parametrize("reference", ["prior.strength", "...strength"])
def test_a_key_that_others_refer_to_is_allowed(reference):
    term = f"{{_target_: {HUBER}, beta: '${{{reference}}}'}}"
    write({"prior/p.yaml": f"{{_target_: own_classes.Own, strength: 7, terms: [{term}]}}"})
    assert prior("prior=p").given[0].beta == 7
    with pytest.raises(torchpet.InputError, match="no setting prior.strength"):
        prior("prior=p", "prior.terms.0.beta=1")
