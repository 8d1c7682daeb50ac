import math
import subprocess
import sys
import threading
import time
from argparse import Namespace
from pathlib import Path

import pytest
import yaml

import torchpet
from tests.commands import SHORT, SMALL
from torchpet.app import cores, launch, launchers
from torchpet.app.config import Config, opened
from torchpet.app.job import HydraJob
from torchpet.app.objectives import figure

FIXED = f"{SHORT} prior.variance=1 prior.length=30"


@pytest.fixture
def jobs(monkeypatch):
    """Stands in for the sampling. Seed 2 has no figures, and seeds over 3 are refused."""
    done = {}

    def run(job, out, threads, again):
        done[out.relative_to(Path.cwd()).as_posix()] = values = job._config.values
        if (seed := values["seed"]) > 3:
            raise torchpet.InputError(f"No {seed}.")
        value = None if seed == 2 else seed
        return figure({"psnr": value, "rhat_max": value}, values["objective"])

    monkeypatch.setattr(HydraJob, "run", run)
    monkeypatch.setattr(HydraJob, "read", lambda job: None)
    return done


def test_paths_are_from_where_the_command_was_typed(command):
    command(f"simulate {SMALL} out=${{hydra:runtime.cwd}}/scan.npz")
    here = Path.cwd()
    command(f"run data.path=scan.npz {FIXED} hydra.job.chdir=true hydra.run.dir=one")
    assert Path.cwd() == here
    assert torchpet.load("one").mean.shape == (16, 16)


def test_a_sweep_resolves_as_in_any_hydra_app(command, jobs):
    command(
        "run -m seed=0,1 objective=psnr data.path=${hydra:runtime.cwd}/${hydra:job.num}.npz "
        "+tag=a hydra.sweep.dir=s${seed} hydra.sweep.subdir=${tag} hydra.job.chdir=true"
    )
    assert {name: values["data"]["path"] for name, values in jobs.items()} == {
        "s0/a": f"{Path.cwd()}/0.npz",
        "s1/a": f"{Path.cwd()}/1.npz",
    }


def test_a_sweep_can_be_set_in_a_file(command, jobs):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/two.yaml").write_text(
        "# @package _global_\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: '1,3'}}}\n"
    )
    command("run --config-dir mine experiment=two objective=psnr hydra.sweep.dir=s")
    assert list(jobs) == ["s/0_seed=1", "s/1_seed=3"]


def test_every_failed_job_is_named_and_all_share_a_folder(command, jobs):
    assert command("run -m seed=4,1,5 objective=psnr", status=2).splitlines()[-3:] == [
        "Error: 2 of 3 jobs failed.",
        "  #0 (seed=4 objective=psnr): No 4.",
        "  #2 (seed=5 objective=psnr): No 5.",
    ]
    (folder,) = Path("runs").iterdir()
    assert {Path(name).parent for name in jobs} == {folder}


@pytest.mark.parametrize(("objective", "best"), [("psnr", 3), ("rhat_max", 1)])
def test_optuna_finds_the_best_of_three(command, jobs, objective, best):
    pytest.importorskip("optuna")
    command(
        "run -m hydra/sweeper=optuna hydra/sweeper/sampler=grid hydra.sweeper.n_jobs=3 "
        f"seed=1,2,3 objective={objective} hydra.sweep.dir=s"
    )
    found = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert (found["best_params"], len(jobs)) == ({"seed": best}, 3)


def test_a_stated_direction_is_kept(tmp_path):
    pytest.importorskip("optuna")
    (tmp_path / "mine.yaml").write_text(
        "defaults: [config, _self_]\nhydra: {sweeper: {direction: minimize}}"
    )
    for name, typed in (("mine", []), ("config", ["hydra.sweeper.direction=minimize"])):
        with opened(Namespace(overrides=[], config_dir=tmp_path, config_name=name)) as command:
            config = command.compose(["hydra/sweeper=optuna", *typed])
            assert config.hydra.sweeper.direction == "minimize"
            assert Config.of(config).values["objective"] == "ess_per_second"


@pytest.mark.parametrize("value", [None, math.nan, math.inf])
def test_a_figure_that_is_not_finite_is_the_worst(value):
    summary = {"rhat_max": value, "ess_min": value, "seconds": 2}
    assert figure(summary, "rhat_max") == -figure(summary, "ess_per_second") == math.inf


def test_the_way_on_keeps_what_differs_between_jobs():
    options = Namespace(overrides=[], config_dir=None, config_name="config")
    with opened(options) as command:
        config = command.compose(["hydra.sweep.dir=${now:%f}/${seed}"])
        folder = command.folder(config, "hydra.sweep.dir")
        assert launch._sweep_dir(config) == folder.replace("/0", "/${seed}")


def test_omp_num_threads_caps_a_jobs_share(tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "allotted", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    launcher = Namespace(_target_="x.JoblibLauncher", n_jobs=2)
    assert cores.Sharing(tmp_path, 2).plan(launcher, None)[0] == cores.alone() == 2


def test_local_jobs_start_only_when_they_have_a_place():
    running, counts = set(), []

    def launch(jobs, initial_job_idx):
        running.add(initial_job_idx)
        counts.append(len(running))
        time.sleep(0.02)
        running.remove(initial_job_idx)
        if initial_job_idx == 1:
            raise RuntimeError("killed")
        return [initial_job_idx]

    returns = launchers._in_turn(Namespace(launch=launch), dict.fromkeys(range(5), []), 2)
    assert max(counts) <= 2
    assert returns.pop(1).status.name == "FAILED"
    assert returns == [0, 2, 3, 4]


def test_a_stop_ends_local_jobs_and_starts_no_more(monkeypatch):
    processes, begun = [], threading.Event()

    def launch(jobs, initial_job_idx):
        processes.append(subprocess.Popen([sys.executable, "-Sc", "import time; time.sleep(60)"]))
        begun.set()
        return [processes[-1].wait()]

    def stop(thread):
        begun.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(threading.Thread, "join", stop)
    with pytest.raises(KeyboardInterrupt):
        launchers._in_turn(Namespace(launch=launch), dict.fromkeys(range(3), []), 1)
    assert [process.poll() is None for process in processes] == [False]
