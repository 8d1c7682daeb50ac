"""Handing ``torchpet run`` to Hydra, as one job or as a sweep."""

import contextlib
import copy
import functools
import gc
import importlib
import os
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from torchpet.app import cores
from torchpet.app.config import Command, in_force
from torchpet.app.launchers import watching
from torchpet.app.messages import offer, plain_warnings, resumable
from torchpet.app.overrides import key_of
from torchpet.app.sweep import Sweep
from torchpet.errors import InputError

if TYPE_CHECKING:
    from torchpet.app.job import HydraJob


def launch(command: Command) -> None:
    if os.getcwd() not in sys.path:  # for the user's own classes and callbacks
        sys.path.append(os.getcwd())
    name, overrides = command.options.config_name, command.overrides
    if command.options.info:
        return command.hydra.show_info(command.options.info, name, overrides)
    config = command.hydra.compose_config(
        name, overrides, RunMode.MULTIRUN, validate_sweep_overrides=False
    )
    if command.options.multirun or config.hydra.mode == RunMode.MULTIRUN:
        _sweep(command, config)
    else:
        _single(command, command.folder(config, "hydra.run.dir"))


def _single(command: Command, folder: str) -> None:
    failures: list[Exception] = []
    requeued = os.getenv("SLURM_RESTART_COUNT", "0") != "0"

    def task(config: DictConfig) -> float | None:
        hydra = cast(DictConfig, HydraConfig.get())
        try:
            with contextlib.chdir(hydra.runtime.cwd):  # paths are from where the command was typed
                job = _job(config, hydra)
                return job.run(Path(hydra.runtime.output_dir), cores.alone(), again=requeued)
        except Exception as error:  # kept from Hydra, which would add a line to the message
            failures.append(error)
            return None

    with _made(folder), resumable(Path(folder)):
        command.hydra.run(command.options.config_name, task, command.overrides)
        if failures:
            raise failures[0]


def _sweep(command: Command, config: DictConfig) -> None:
    from torchpet.io.runs.sweeps import write_plan

    if "hydra.run.dir" in map(key_of, command.overrides):
        raise InputError("hydra.run.dir is for a single run. A sweep takes hydra.sweep.dir.")
    directions = config.hydra.sweeper.get("direction")
    if OmegaConf.is_list(directions) and len(directions) > 1:
        raise InputError("A job has one objective, so hydra.sweeper.direction takes one value.")
    sweep, folder = Sweep(config), command.folder(config, "hydra.sweep.dir")
    OmegaConf.register_new_resolver("job_name", sweep.job_name, replace=True)
    threads = [_try(command, config, trial, number) for number, trial in enumerate(sweep.trials)]
    sharing, places = cores.Sharing(Path(folder).absolute(), sweep.size), None
    if cores.is_local(launcher := config.hydra.launcher):
        places = min(plan[1] for count in threads if (plan := sharing.plan(launcher, count)))
    task = functools.partial(_member, sharing=sharing)
    overrides = [*command.overrides, "hydra.mode=MULTIRUN"]
    try:
        with _made(folder), in_force(config), watching(places):
            if jobs := sweep.jobs(_sweep_dir(config)):
                write_plan(Path(folder), jobs)
            command.hydra.multirun(command.options.config_name, task, overrides)
    except BaseException as error:
        again = shlex.quote(_sweep_dir(config))
        offer(error, f"Go on by repeating the command with hydra.sweep.dir={again}")
        raise


def _try(command: Command, sweep: DictConfig, overrides: list[str], number: int) -> int | None:
    """Check a job's settings, and the first one's files too. Gives its ``threads``."""
    config = command.hydra.config_loader.load_sweep_config(sweep, overrides)
    with open_dict(config.hydra):
        config.hydra.job.id = config.hydra.job.num = number
        with in_force(copy.deepcopy(config)):
            folder = Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir))
        config.hydra.runtime.output_dir = str(folder.absolute())
    with in_force(config):
        job = _job(config, config.hydra)
        if number == 0:
            job.read()
        return config.threads


def _sweep_dir(config: DictConfig) -> str:
    """``hydra.sweep.dir`` with the time filled in. The rest may differ from job to job."""

    def time(found: re.Match[str]) -> str:
        holder = OmegaConf.create({"time": found[0]})
        OmegaConf.copy_cache(config, holder)
        return holder.time

    written = cast(dict, OmegaConf.to_container(config.hydra.sweep))["dir"]
    return re.sub(r"\$\{now:[^${}]*\}", time, str(written))


def _member(config: DictConfig, sharing: cores.Sharing) -> float:
    """A job of a sweep, which may be in another process or on another machine."""
    hydra = cast(DictConfig, HydraConfig.get())
    out = Path(hydra.runtime.output_dir)
    try:
        with (
            contextlib.chdir(hydra.runtime.cwd),
            plain_warnings(),
            sharing.share(hydra.launcher, config.get("threads")) as threads,
        ):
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
