"""Handing ``torchpet run`` to Hydra, as one job or as a sweep."""

import contextlib
import functools
import gc
import importlib
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchpet.app import cores
from torchpet.app.config import Command
from torchpet.app.messages import offer, plain_warnings, resumable
from torchpet.app.overrides import key_of, quote
from torchpet.app.sweep import Sweep
from torchpet.errors import InputError

if TYPE_CHECKING:
    from torchpet.app.job import HydraJob


def launch(command: Command) -> None:
    name, overrides = command.options.config_name, command.overrides
    config = command.hydra.compose_config(
        name, overrides, RunMode.MULTIRUN, validate_sweep_overrides=False
    )
    if command.options.multirun or config.hydra.mode == RunMode.MULTIRUN:
        _sweep(command, config)
    else:
        _single(command, str(config.hydra.run.dir))


def _single(command: Command, folder: str) -> None:
    failures: list[Exception] = []
    requeued = os.getenv("SLURM_RESTART_COUNT", "0") != "0"

    def task(config: DictConfig) -> float | None:
        hydra = cast(DictConfig, HydraConfig.get())
        try:
            job = _job(config, hydra)
            return job.run(Path(hydra.runtime.output_dir), cores.allotted(), again=requeued)
        except Exception as error:  # kept from Hydra, which would add a line to the message
            failures.append(error)
            return None

    with _made(folder), resumable(Path(folder)):
        overrides = [*command.overrides, f"hydra.run.dir={quote(folder)}"]
        command.hydra.run(command.options.config_name, task, overrides)
        if failures:
            raise failures[0]


def _sweep(command: Command, config: DictConfig) -> None:
    if "hydra.run.dir" in map(key_of, command.overrides):
        raise InputError("hydra.run.dir is for a single run. A sweep takes hydra.sweep.dir.")
    sweep, folder = Sweep(config), str(config.hydra.sweep.dir)
    OmegaConf.register_new_resolver("job_name", sweep.job_name, replace=True)
    trials = [_job(trial, trial.hydra) for trial in map(command.compose, sweep.trials)]
    trials[0].read()
    del trials
    task = functools.partial(_member, jobs=sweep.size)
    overrides = [*command.overrides, "hydra.mode=MULTIRUN", f"hydra.sweep.dir={quote(folder)}"]
    try:
        with _made(folder):
            command.hydra.multirun(command.options.config_name, task, overrides)
    except BaseException as error:
        offer(error, f"Go on by repeating the command with hydra.sweep.dir={shlex.quote(folder)}")
        raise


def _member(config: DictConfig, jobs: int | None) -> float:
    """A job of a sweep, which may be in another process or on another machine."""
    hydra = cast(DictConfig, HydraConfig.get())
    out = Path(hydra.runtime.output_dir)
    try:
        with plain_warnings(), cores.share(hydra, config.get("threads"), jobs) as threads:
            return _job(config, hydra).run(out, threads, again=True)
    finally:
        _remove_if_empty(out)


def _job(config: DictConfig, hydra: DictConfig) -> "HydraJob":
    if "torch" not in sys.modules:  # importing it makes many objects and no garbage
        gc.disable()
        importlib.import_module("torchpet.app.job")
        gc.freeze()
        gc.enable()
    from torchpet.app.job import HydraJob

    return HydraJob(config, hydra)


@contextlib.contextmanager
def _made(folder: str) -> Iterator[None]:
    """Make a folder, and take back what was made if it stays empty."""
    path = Path(folder).absolute()
    new = [place for place in (path, *path.parents) if not os.path.lexists(place)]
    try:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder} ({error.strerror}).") from error
        yield
    finally:
        for place in new:
            _remove_if_empty(place)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
