import json
import shutil
import sys
import tracemalloc

import numpy as np
import psutil
import pytest

import torchpet
from tests.commands import contents, skip_reports
from tests.small_problems import Problem
from tests.stored_run import FIXTURES
from torchpet import Engine, InputError
from torchpet.jobs.folder import RunFolder
from torchpet.sampling.run import Run


@pytest.fixture(autouse=True)
def _no_reports(monkeypatch):
    skip_reports(monkeypatch)


def run(out, size=16, sampler=None, observers=(), seed=0, **engine):
    scan = torchpet.simulate(image_size=size, views=12, counts=2e4)
    parts = {"prior": torchpet.Matern(1.0, 30.0), "engine": Engine(**{"warmup": 10, **engine})}
    return torchpet.reconstruct(
        scan, out, **parts, sampler=sampler, observers=observers, seed=seed, threads=1
    )


@pytest.fixture
def finished(tmp_path):
    return run(tmp_path / "run", sampler=torchpet.PCN(), draws=8).folder


def test_a_lengthened_run_is_the_longer_run(tmp_path):
    run(tmp_path / "short", draws=4, thin=2)
    long = run(tmp_path / "long", draws=8, thin=2)
    assert np.array_equal(torchpet.resume(tmp_path / "short", draws=8).draws, long.draws)
    with pytest.raises(InputError, match="8 already"):
        torchpet.resume(tmp_path / "short", draws=6)


def test_a_converged_run_stays_as_it_is_until_more_is_asked(tmp_path):
    problem, engine = Problem(), Engine(target_ess=50)
    first = torchpet.reconstruct(problem.scan(), tmp_path, **problem.components(), engine=engine)
    draws = first.draws
    assert first.converged
    assert np.array_equal(torchpet.resume(first.folder).draws, draws)
    target = 1.2 * first.summary["ess_min"]
    assert torchpet.resume(first.folder, target_ess=target).summary["ess_min"] >= target


def test_a_warm_up_that_ran_out_of_time_is_finished_on_resuming(tmp_path, monkeypatch):
    whole = run(tmp_path / "whole", draws=6)
    with monkeypatch.context() as patch:
        patch.setattr(Run, "_out_of_time", lambda run: run.step >= 3)
        assert run(tmp_path / "cut").summary["stopped_by"] == "max_seconds"
    resumed = torchpet.resume(tmp_path / "cut", draws=6)
    assert np.array_equal(resumed.draws, whole.draws)
    assert resumed.summary["notes"] == whole.summary["notes"]


def test_two_processes_cannot_write_to_one_folder(finished):
    before = contents(finished)
    with RunFolder(finished).locked(), pytest.raises(InputError, match="Another process"):
        torchpet.resume(finished, draws=10)
    assert contents(finished) == before


def test_a_run_that_died_before_it_had_settings_leaves_its_folder_free(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(RunFolder, "write_settings", lambda *_: sys.exit())
        run(tmp_path, draws=4)
    assert run(tmp_path, draws=4).summary["draws"] == 4


def test_damage_gets_a_clear_message(finished, tmp_path):
    def cut(path):
        path.write_bytes(path.read_bytes()[:100])

    def flip(path):
        path.write_bytes(path.read_bytes()[:-1] + bytes([path.read_bytes()[-1] ^ 1]))

    def edit(**changes):
        return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))

    cases = [
        ("checkpoint/state.safetensors", cut, "damaged"),
        ("checkpoint/state.safetensors", flip, "checksum"),
        ("checkpoint/state.safetensors", lambda path: path.unlink(), "missing"),
        ("checkpoint/recipe.safetensors", cut, "damaged"),
        ("checkpoint/draws.bin", lambda path: path.write_bytes(b"0"), "cut short"),
        ("checkpoint", shutil.rmtree, "no checkpoint"),
        ("posterior.nc", cut, "damaged"),
        ("scan.npz", cut, "damaged"),
        ("settings.json", cut, "damaged"),
        ("settings.json", edit(format_version=99), "newer format"),
        ("settings.json", edit(threads=None), "threads"),
        ("settings.json", edit(prior={"_target_": "torchpet.Matern"}), "changed"),
        ("settings.json", edit(prior={"_target_": "torchpet.Matern", "x": 1}), "do not fit"),
        ("settings.json", edit(prior={"_target_": "os.getcwd"}), "not a torchpet component"),
    ]
    for number, (name, damage, words) in enumerate(cases):
        copy = shutil.copytree(finished, tmp_path / str(number))
        damage(copy / name)
        with pytest.raises(InputError, match=words):
            torchpet.resume(copy, draws=10)


def test_opening_a_run_imports_nothing_that_it_names(finished, tmp_path, monkeypatch):
    other = run(tmp_path / "other", sampler=torchpet.PCN(), draws=8, seed=1).folder
    (tmp_path / "named_module.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    for file in (finished / "settings.json", other / "settings.json"):
        file.write_text(file.read_text().replace('"torchpet.', '"named_module.'))
    result = torchpet.load(finished)
    with pytest.warns(torchpet.InputWarning):
        torchpet.check(finished, result.mean)
        torchpet.regions(finished, np.ones(result.mean.shape))
    torchpet.merge([finished, other], tmp_path / "merged")
    torchpet.tabulate(tmp_path)
    assert result.settings["prior"]["_target_"] == "named_module.Matern"
    assert "named_module" not in sys.modules


def test_a_run_ten_times_as_long_takes_no_more_memory_or_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "capacity", lambda engine, size: 32)

    class Resident(torchpet.Observer):
        most = 0

        def on_step(self, progress):
            self.most = max(self.most, psutil.Process().memory_info().rss)

    def use(name, draws):
        tracemalloc.start()
        result = run(tmp_path / name, 32, torchpet.PCN(), [resident := Resident()], draws=draws)
        traced = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return traced, resident.most, (result.folder / "posterior.nc").stat().st_size

    run(None, 32, torchpet.PCN(), draws=64)  # whatever is loaded on first use
    short, long = use("short", 64), use("long", 640)
    added_draws = 576 * 16 * 32 * 32 * 4
    assert long[0] - short[0] < added_draws / 20
    assert long[1] - short[1] < added_draws / 2
    assert long[2] <= short[2]


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("format_?")))
def test_the_stored_run_of_each_format_opens_and_lengthens(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    result = torchpet.load(folder)
    draws = result.draws
    assert draws.shape == (2, 8, 8, 8)
    assert np.allclose(result.mean, draws.mean((0, 1)), rtol=1e-4)
    assert result.trace["energy"].shape == (2, 8)
    longer = torchpet.resume(folder, draws=12)
    assert longer.draws.shape[1] == 12
    assert np.array_equal(longer.draws[:, :8], draws)
    assert longer.summary["hyperparameters"] == result.summary["hyperparameters"]
