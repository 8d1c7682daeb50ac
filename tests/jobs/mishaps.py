"""Takes runs through one mishap after another, each in a process of its own.

The processes are forked from this one, so that PyTorch and the kernels are loaded only once.
"""

import gc
import json
import os
import resource
import shlex
import signal
import sys
import tempfile
from pathlib import Path

import pytest

import torchpet.jobs.resume  # noqa: F401  so that no child has to
from tests.commands import SMALL, skip_reports
from torchpet import Engine
from torchpet.app.main import execute, main
from torchpet.sampling.run import Run
from torchpet.sampling.store import DrawStore

FIXED = "prior.variance=1 prior.length=30 prior.tv_weight=0.01 engine.warmup=24"
RUNS = {
    "hmc": "engine.warmup=6 sampler.path_length=0.3",  # which learns its hyperparameters first
    "pcn": FIXED,
    "pcnl": f"{FIXED} engine.chains=3",
    "pd_pcn": f"{FIXED} prior=tv_gaussian prior.modes=100",
}
KEPT = 8  # draws, beyond which a run thins


def at(patch, progress, number, mishap):
    """Take a checkpoint two steps before the mishap, so that some work is lost."""

    def after_step(run, info, usual=Run._after_step):
        usual(run, info)
        if progress(run) == number - 2:
            run._checkpoint()
        elif progress(run) == number:
            mishap()

    patch.setattr(Run, "_after_step", after_step)


def send(name):
    return lambda *_: os.kill(os.getpid(), getattr(signal, name))


def fill_disk(room):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))


def before_writing(patch, mishap):
    from torchpet.jobs.execution import write_run

    def write(*arguments, **options):
        mishap()
        return write_run(*arguments, **options)

    patch.setattr("torchpet.jobs.execution.write_run", write)


def on_thinning(patch):
    def halve(store, usual=DrawStore.halve):
        usual(store)
        send("SIGKILL")()

    patch.setattr(DrawStore, "halve", halve)


def in_tuning(run):
    return run.stage.steps - run.stage.taken if run.stage is run.warm_up.stages[-1] else 0


def sampled(run):
    return run.sampled


MISHAPS = {
    "kill early": lambda patch: at(patch, lambda run: run.step, 5, send("SIGKILL")),
    "term in tuning": lambda patch: at(patch, lambda run: -in_tuning(run), -1, send("SIGTERM")),
    "full disk": lambda patch: at(patch, sampled, 3, lambda: fill_disk(1000)),
    "kill on thinning": on_thinning,
    "ctrl-c after thinning": lambda patch: at(patch, sampled, 13, send("SIGINT")),
    "full disk at the end": lambda patch: before_writing(patch, lambda: fill_disk(20_000)),
    "kill at the end": lambda patch: patch.setattr(
        "torchpet.io.runs.finished.write_nifti", send("SIGKILL")
    ),
    "none": lambda patch: None,
}


def ending_of(line, folder, mishap, slow_exit):
    """The exit status and the stderr of one command. A slow exit lets libraries clean up."""
    reader, writer = os.pipe()
    gc.freeze()  # a child that searched the parent's objects would copy all their pages
    if not (child := os.fork()):
        os.dup2(writer, 2)
        os.chdir(folder)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        mishap(pytest.MonkeyPatch())
        sys.argv[1:] = shlex.split(line)
        try:
            main()
        except SystemExit as end:
            (sys.exit if slow_exit else os._exit)(end.code)
    os.close(writer)
    with open(reader) as stream:
        said = stream.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), said


if __name__ == "__main__":
    root, patch, endings = Path(sys.argv[1]), pytest.MonkeyPatch(), {}
    gc.set_threshold(100_000)
    skip_reports(patch)
    patch.setattr(Engine, "capacity", lambda engine, size: KEPT)
    elsewhere = tempfile.mkdtemp(dir=root)
    os.chdir(root)
    for sampler, options in RUNS.items():
        line = f"run {SMALL} sampler={sampler} {options} engine.draws=24 threads=1"
        assert execute(shlex.split(f"{line} hydra.run.dir={sampler}/whole")) == 0
        line, folder = f"{line} hydra.run.dir={sampler}/broken", root
        for name, mishap in MISHAPS.items():
            slow_exit = (sampler, name) == ("pcnl", "full disk at the end")
            endings[f"{sampler}: {name}"] = ending_of(line, folder, mishap, slow_exit)
            line, folder = f"resume ../{sampler}/broken", elsewhere
    (root / "endings.json").write_text(json.dumps(endings))
