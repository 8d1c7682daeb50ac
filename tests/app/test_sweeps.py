from argparse import Namespace
from pathlib import Path

import filelock
import numpy as np
import pytest
from omegaconf import OmegaConf

import torchpet
from tests.commands import TINY, contents
from torchpet.app import cores, launch
from torchpet.sampling.run import Run


def test_a_stopped_sweep_goes_on_and_gives_a_table_and_figures(command, monkeypatch):
    sweep = f"run -m {TINY} sampler=hmc,pcn objective=psnr"
    returned = []

    def watched(config, sharing, member=launch._member):
        returned.append(member(config, sharing))
        return returned[-1]

    monkeypatch.setattr(launch, "_member", watched)
    command(f"{sweep} hydra.sweep.dir=whole")
    table = torchpet.tabulate("whole")
    assert list(table.index) == ["0_sampler=hmc", "1_sampler=pcn"]
    assert list(table["sampler"]) == ["torchpet.HMC", "torchpet.PCN"]
    assert "seed" not in table
    assert list(table["psnr"]) == returned

    def stop(run, info, step=Run._after_step):
        step(run, info)
        if isinstance(run.stage.chains.sampler, torchpet.PCN) and run.sampled == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Run, "_after_step", stop)
        assert "hydra.sweep.dir=cut" in command(f"{sweep} hydra.sweep.dir=cut", status=130)
    with pytest.warns(torchpet.InputWarning, match="1_sampler=pcn"):
        assert len(torchpet.tabulate("cut")) == 1
    finished = contents("cut/0_sampler=hmc")
    command(f"{sweep} hydra.sweep.dir=cut")
    assert contents("cut/0_sampler=hmc") == finished
    draws = [torchpet.load(f"{folder}/1_sampler=pcn").draws for folder in ("whole", "cut")]
    assert np.array_equal(*draws)

    assert "overwrites nothing" in command(f"{sweep} seed=1 hydra.sweep.dir=cut", status=2)
    assert contents("cut/0_sampler=hmc") == finished


@pytest.mark.parametrize(("launcher", "seeds"), [("joblib", "1,2"), ("submitit_local", "range(1)")])
def test_a_sweep_runs_in_other_processes(command, launcher, seeds):
    command(f"run -m {TINY} seed={seeds} hydra/launcher={launcher} 'hydra.sweep.dir=é s'")
    names = ["0_seed=1", "1_seed=2"] if launcher == "joblib" else ["0_seed=0"]
    table = torchpet.tabulate("é s")
    assert list(table.index) == names
    assert table["posterior_id"].nunique() == 1
    assert sorted(path.parents[1].name for path in Path().rglob("events.out.*")) == names


@pytest.mark.parametrize(
    ("launcher", "jobs", "threads"),
    [
        ({"_target_": "x.JoblibLauncher", "n_jobs": -1}, 2, 4),
        ({"_target_": "x.JoblibLauncher", "n_jobs": 4}, 20, 2),
        ({"_target_": "x.LocalLauncher", "cpus_per_task": None}, 20, 1),
        ({"_target_": "x.LocalLauncher", "cpus_per_task": 3}, 20, 3),
    ],
)
def test_parallel_jobs_share_eight_cores(launcher, jobs, threads, tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "allotted", lambda: 8)
    (tmp_path / ".turns").mkdir()
    others = [filelock.FileLock(tmp_path / ".turns" / str(n)) for n in range(8 // threads)]
    for other in others:
        other.acquire()
    waits = []

    def sleep(seconds):
        waits.append(seconds)
        if len(waits) == 20:
            others[0].release()

    monkeypatch.setattr(cores, "time", Namespace(sleep=sleep))
    with cores.Sharing(tmp_path, jobs, None).share(OmegaConf.create(launcher), None) as given:
        assert given == threads
        assert len(waits) >= 20
