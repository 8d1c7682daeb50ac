"""Going on with a stopped run, or lengthening a finished one."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchpet.errors import InputError
from torchpet.io.runs.finished import read_labels
from torchpet.io.runs.migration import begun_again
from torchpet.io.runs.result import Result
from torchpet.jobs import machine
from torchpet.jobs.execution import PARTS, Execution
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.plan import Plan
from torchpet.jobs.shards.sharded_list import read_share
from torchpet.progress import doing
from torchpet.reporting.progress import narrated
from torchpet.sampling.engine import Engine
from torchpet.sampling.observer import Observer


def resume(
    run: str | Path,
    *,
    draws: int | None = None,
    target_ess: float | None = None,
    max_seconds: float | str | None = None,
    max_gigabytes: float | None = None,
    observers: Sequence[Observer] = (),
) -> Result:
    """Take the run in a folder to its end, with the draws that it would have had unbroken.

    A new ``draws`` (the total for each chain) or ``target_ess`` lengthens it, and keeps the draws
    that it has. ``max_seconds`` counts afresh. A model that no longer computes what it did is
    refused. This imports the classes that the run names, so resume only runs you trust.
    """
    began = time.monotonic()
    folder = RunFolder(run)
    recipe = folder.read_recipe()
    settings = recipe.settings
    kinds = dict.fromkeys(PARTS, dict) | {"seed": int, "device": str, "threads": int}
    for key, kind in kinds.items():
        if not isinstance(settings.get(key), kind):
            raise InputError(f"{folder.path / 'settings.json'} is damaged: it has no usable {key}.")
    with (
        folder.locked(),
        machine.threads(settings["threads"]),
        narrated(observers),
        doing("Taking the run up"),
    ):
        state = None
        if folder.state_file.exists():
            state = folder.read_checkpoint()["run"]
        elif (folder.path / "summary.json").exists():
            raise InputError(f"{folder.state_file} is missing, so the chains cannot go on.")
        if state is None:
            settings = begun_again(settings)
        scan = read_share(folder.path / "scan.npz")
        with recipe.at_home(), recipe.obstacles_named():
            parts = {name: recipe.build(name) for name in PARTS}
            labels = None
            if "anatomy" in settings:
                parts["anatomy"] = recipe.build("anatomy")
                if parts["anatomy"].label_image is not None:
                    labels = read_labels(folder.path, scan.grid)
            lengths: dict[str, Any] = {"draws": draws, "target_ess": target_ess}
            lengths |= {"max_seconds": max_seconds, "max_gigabytes": max_gigabytes}
            parts["engine"] = engine = _lengthened(parts["engine"], lengths, state)
            settings["engine"].pop("_set_later_", None)
            settings["engine"].update(engine.settings)
            Plan(parts, settings["threads"], folder.path).check(scan)
            stored = folder.read_images(), labels, recipe.notes, folder.revision()
            execution = Execution(scan, parts, settings, *stored)
            if state is None and settings.get("model_from"):
                execution.take_model(RunFolder(settings["model_from"]))
        return execution.finish(folder, observers, began, longer=target_ess is not None)


def _lengthened(engine: Engine, lengths: dict[str, Any], state: dict[str, Any] | None) -> Engine:
    """``draws`` counts the kept ones, at the thinning that the run has come to."""
    if state is None or state["warm"] is None:
        return engine.lengthened(**lengths)
    thinned = lengths["draws"] is not None and state["thin"] > 1
    engine = engine.lengthened(**lengths, thin=state["thin"] if thinned else None)
    if engine.steps is not None and engine.steps < state["step"] - state["warm"]:
        raise InputError(
            f"engine.draws is the total for each chain, and the run has "
            f"{len(state['store']['slots'])} already. Give more than that."
        )
    return engine
