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
from torchpet.jobs.execution import PARTS, Execution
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
    Execution(old.scan, parts, settings, revision=folder.revision()).require_model_of(folder)

    evaluate = torchpet.Poisson.forward
    with mock.patch.object(torchpet.Poisson, "forward", lambda *given: 2 * evaluate(*given)):
        assert_refused(folder.path, "no longer computes", draws=10)
        with pytest.raises(InputError, match="computes something else"):
            Execution(old.scan, parts, settings, revision=folder.revision()).require_model_of(
                folder
            )


def asked(**parts):
    """The settings of a sweep that repeats the stored runs, with today's defaults."""
    usual = {"operator": torchpet.Radon(), "reparametrization": torchpet.Softplus()}
    usual |= {"prior": torchpet.Matern(), "likelihood": torchpet.Poisson(), "sampler": HMC()}
    return settings_of(usual | {"engine": Engine(chains=2, draws=8)} | parts, 0, "cpu", 1, None)[1]


def test_an_automatic_acceptance_is_the_number_at_which_it_runs():
    folder, scan = RunFolder(FIXTURES / "format_2"), load(FIXTURES / "format_2").scan
    for target, same in {"auto": True, HMC().target_acceptance: True, 0.8: False}.items():
        sampler, likelihood = HMC(target_acceptance=target), torchpet.Poisson(background_sd=0.2)
        assert folder.holds(scan, asked(sampler=sampler, likelihood=likelihood)) == same


def test_a_run_of_format_1_is_known_by_the_values_that_its_release_held_fixed():
    folder, scan = RunFolder(FIXTURES / "format_1"), load(FIXTURES / "format_1").scan
    fixed = {
        "sampler": HMC(target_acceptance=0.8),
        "reparametrization": torchpet.Softplus(power=1.0),
        "prior": torchpet.Matern(bend_weight=0.0),
    }
    assert folder.holds(scan, asked(**fixed))
    for left_out in fixed:
        assert not folder.holds(scan, asked(**{k: x for k, x in fixed.items() if k != left_out}))


def test_a_run_of_format_1_that_begins_again_is_known_by_todays_values(copied):
    folder = RunFolder(copied("format_1_stopped_in_warm_up"))
    scan, engine = load(FIXTURES / "format_1").scan, folder.read_recipe().build("engine")
    today = asked(sampler=HMC(target_acceptance=0.8), engine=engine)
    assert folder.holds(scan, today)
    assert resume(folder.path).summary["hyperparameters"]["power"] == 2
    assert folder.holds(scan, today)
