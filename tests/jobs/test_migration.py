"""Runs of format 1. The release made the stopped ones of the same scan as the finished one."""

import shutil
from unittest import mock

import numpy as np
import pytest

import torchpet
from tests.commands import skip_reports
from tests.jobs.tiny import assert_refused
from tests.stored_run import FIXTURES
from torchpet import HMC, Engine, InputError, load, merge, reconstruct, resume
from torchpet.jobs.execution import PARTS, Sitting
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.reconstruct import settings_of


@pytest.fixture
def copied(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / name)


def test_a_run_stopped_in_sampling_keeps_its_draws_and_its_posterior(copied):
    folder, finished = copied("format_1_stopped_in_sampling"), load(FIXTURES / "format_1")
    slots = np.fromfile(folder / "checkpoint" / "draws.bin", np.float32).reshape(3, -1, 2)
    result = resume(folder)
    assert np.array_equal(result.draws[:, :3].reshape(2, 3, 64), slots[:, :64].transpose(2, 0, 1))
    assert result.summary["draws"] == 8
    assert result.summary["notes"] == finished.summary["notes"]
    assert result.summary["hyperparameters"] == pytest.approx(finished.summary["hyperparameters"])


def test_a_run_stopped_in_its_warm_up_begins_it_again_and_says_so(copied):
    folder = copied("format_1_stopped_in_warm_up")
    result = resume(folder)
    assert any("begun again" in note for note in result.summary["notes"])
    parts = {"sampler": HMC(target_acceptance=0.8), "engine": Engine(chains=2, warmup=10, draws=8)}
    fresh = reconstruct(result.scan, **parts, threads=1)
    assert np.array_equal(result.draws, fresh.draws)


def test_a_finished_run_lends_its_model_and_merges_before_and_after_it_is_lengthened(copied):
    old = load(folder := copied("format_1"))
    new = reconstruct(old.scan, engine=Engine(2, 4, 8), seed=1, model_from=folder, threads=1)
    assert merge([old, new], folder.with_name("before")).summary["chains"] == 4
    longer = resume(folder, draws=10)
    assert merge([longer, new], folder.with_name("after")).summary["chains"] == 4
    for key in ("posterior_id", "hyperparameters", "notes"):
        assert longer.summary[key] == new.summary[key] == old.summary[key]


def test_a_repeated_sweep_knows_the_run_and_a_changed_model_is_refused(copied):
    folder, old = RunFolder(copied("format_1")), load(FIXTURES / "format_1")
    parts = {name: folder.read_recipe().build(name) for name in PARTS}
    settings = settings_of(parts, 0, "cpu", 1, None)[1]
    assert folder.holds(old.scan, settings)
    Sitting(old.scan, parts, settings).require_model_of(folder)

    evaluate = torchpet.Poisson.forward
    with mock.patch.object(torchpet.Poisson, "forward", lambda *given: 2 * evaluate(*given)):
        assert_refused(folder.path, "no longer computes", draws=10)
        with pytest.raises(InputError, match="computes something else"):
            Sitting(old.scan, parts, settings).require_model_of(folder)
