"""A posterior is known by what it computes: in resume, merge, model_from and a repeated sweep."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpet
from tests.commands import contents, skip_reports
from tests.jobs import tiny
from tests.jobs.tiny import FIXED, assert_refused, assert_same, run, stopped
from torchpet import InputError, InputWarning, merge, resume

SOURCE = """
import torchpet

class Mine(torchpet.Prior):
    def __init__(self):
        super().__init__(variance=2.0, length=30.0)

    def setup(self, *arguments):
        super().setup(*arguments)
        self.hyperparameters["beta"] = 1.0

    def forward(self, z):
        return 0.1 * self.hyperparameters["beta"] * (z**2).flatten(1).double().sum(1)
"""
EDITS = {"comment": ("\nclass", "\n# Mine.\nclass"), "code": ("0.1", "0.101")}
SWEEP = (
    "run -m simulation.image_size=8 simulation.views=6 sampler=pcn engine.chains=2 "
    "engine.warmup=4 engine.draws=4 threads=1 hydra.sweep.dir=s"
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    skip_reports(monkeypatch)
    yield
    sys.modules.pop("edited", None)


def written(old="", new=""):
    Path("edited.py").write_text(SOURCE.replace(old, new))
    sys.modules.pop("edited", None)
    importlib.invalidate_caches()
    return importlib.import_module("edited").Mine()


def altered(thing, **attributes):
    for name, value in attributes.items():
        setattr(thing, name, value)
    return thing


def guide(level):
    np.save("guide.npy", np.full((8, 8), float(level)))
    return "guide.npy"


def guided(into, level):
    if into == "side image":
        return torchpet.Prior(**FIXED, terms=[tiny.GuidedTerm(guide(level))])
    return tiny.Guided(guide(level), into)


def with_term(term):
    return torchpet.Prior(**FIXED, terms=[term])


@pytest.mark.parametrize("case", ["prior", "term"])
def test_what_was_set_after_construction_is_resumed(case, tmp_path):
    parts = {
        "prior": altered(tiny.Ridge(weights={1: 30.0}), beta=0.2),
        "operator": altered(torchpet.Radon(), fwhm=40.0),
        "sampler": altered(tiny.Leaping(), leaps={0: 2}),
        "engine": altered(torchpet.Engine(), chains=3, warmup=6, draws=5, thin=2),
    }
    if case == "term":
        parts["prior"] = with_term(altered(tiny.RidgeTerm(), beta=3.0))
        parts["sampler"].leaps = np.array([2])
    assert_same(resume(stopped(tmp_path / "a", **parts)), run(**parts))


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"prior": tiny.Ridge(shape=torch.cosh)}, "cannot be stored"),
        ({"prior": altered(tiny.Ridge(), shape=torch.cosh)}, r"the prior \(own\)"),
        ({"sampler": altered(tiny.Leaping(), leaps=lambda: 2)}, "cannot be stored"),
    ],
)
def test_a_function_cannot_be_resumed(parts, cause, tmp_path):
    assert_refused(stopped(tmp_path / "a", **parts), cause)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: altered(tiny.Ridge(), beta=x),
        lambda x: tiny.Ridge(shape=lambda z: x * z**2),
        lambda x: guided("buffer", x),
        lambda x: written("0.1", str(x)),
    ],
    ids=["attribute", "function", "file", "code"],
)
def test_different_posteriors_are_not_merged(make):
    first, other = run(prior=make(1)), run(prior=make(1.01), seed=1)
    with pytest.raises(InputError, match="different posteriors.*prior"):
        merge([first, other], "merged")
    assert not Path("merged").exists()


def test_equal_posteriors_are_merged():
    first, equal = run(prior=written()), run(prior=written(*EDITS["comment"]), seed=1)
    assert first.summary["posterior_id"] == equal.summary["posterior_id"]
    assert merge([first, equal], "merged").draws.shape[0] == 4


@pytest.mark.parametrize("step", [3, None])
def test_edited_code_is_refused_but_not_an_edited_comment(step, tmp_path):
    whole, folder = run(prior=written()), tmp_path / "a"
    stopped(folder, step, prior=written()) if step else run(folder, prior=written())
    written(*EDITS["code"])
    assert_refused(folder, r"the prior \(own\) no longer computes", draws=20)
    written(*EDITS["comment"])
    assert_same(resume(folder), whole)


def test_a_sampler_with_more_state_than_was_stored_is_refused(tmp_path, monkeypatch):
    run("a", sampler=tiny.Leaping())
    monkeypatch.setattr(tiny.Leaping, "stateful", ("leaps",), raising=False)
    assert_refused(tmp_path / "a", "has no 'leaps'", draws=20)


@pytest.mark.parametrize("into", ["buffer", "side image", "attribute"])
def test_a_replaced_file_is_not_spliced_in(into, tmp_path):
    whole, folder = run(prior=guided(into, 1)), stopped(tmp_path / "a", prior=guided(into, 1))
    guide(2)
    if into == "attribute":
        assert_refused(folder, r"the prior \(own\)")
    else:
        assert_same(resume(folder), whole)


def test_a_repeated_sweep_keeps_no_results_of_other_code(command):
    sweep = f"{SWEEP} prior._target_=edited.Mine"
    written()
    command(sweep)
    before = contents("s/0")
    assert before
    written("= 1.0", "= 2.0")
    assert "computes something else" in " ".join(command(sweep, status=2).split())
    written(*EDITS["comment"])
    command(sweep)
    assert contents("s/0") == before


def test_a_repeated_sweep_keeps_no_results_of_another_file(command):
    sweep = f"{SWEEP} prior._target_=tests.jobs.tiny.Guided +prior.path={guide(1)}"
    command(sweep)
    guide(2)
    assert "computes something else" in " ".join(command(sweep, status=2).split())


@pytest.mark.parametrize("into", ["buffer", "parameter", "hyperparameter"])
def test_model_from_uses_a_new_image(into):
    source = run(prior=guided(into, 1))
    with pytest.warns(InputWarning, match="computed something else"):
        taken = run(prior=guided(into, 2), model_from=source.folder, seed=1)
    assert np.allclose(taken.draws, run(prior=guided(into, 2), seed=1).draws, rtol=1e-3)
    with pytest.raises(InputError, match="different posteriors"):
        merge([source, taken], "merged")


def test_model_from_keeps_the_lessons_resumes_from_its_start_and_merges(tmp_path):
    class Kill(torchpet.Observer):
        def on_step(self, progress):
            raise KeyboardInterrupt

    source = run(prior=None)
    assert any("too narrow" in note for note in source.summary["notes"])
    given = {"prior": None, "model_from": source.folder, "seed": 1}
    taken = run(**given)
    for key in ("notes", "hyperparameters", "posterior_id"):
        assert taken.summary[key] == source.summary[key]
    assert merge([source, taken], "merged").summary["notes"] == source.summary["notes"]
    for folder in "ab":
        with pytest.raises(KeyboardInterrupt):
            run(folder, **given, observers=[Kill()])
    Path("a/checkpoint/state.safetensors").unlink()  # as if killed before the very first
    assert_same(resume("a"), taken)
    source.folder.rename("moved")
    assert_same(resume("b"), taken)
    Path("moved").rename(source.folder)
