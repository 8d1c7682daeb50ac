"""Going on with a stopped run, or lengthening a finished one."""

import time
from collections.abc import Sequence
from pathlib import Path

from torchpet.errors import InputError
from torchpet.io.runs.checkpoint import read_state
from torchpet.io.runs.result import Result
from torchpet.io.scans import read_scan
from torchpet.jobs import execution
from torchpet.jobs.folder import RunFolder
from torchpet.sampling.observer import Observer


def resume(
    run: str | Path,
    *,
    draws: int | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    observers: Sequence[Observer] = (),
) -> Result:
    """Take the run in a folder to its end, with the draws that it would have had unbroken.

    A new ``draws`` (the total for each chain) or ``target_ess`` lengthens it. ``max_seconds``
    counts afresh. This imports the classes that the run names, so resume only runs you trust.
    """
    began = time.monotonic()
    folder = RunFolder(run)
    recipe = folder.read_recipe()
    settings = recipe.settings
    kinds = dict.fromkeys(execution.PARTS, dict) | {"seed": int, "device": str, "threads": int}
    for key, kind in kinds.items():
        if not isinstance(settings.get(key), kind):
            raise InputError(f"{folder.path / 'settings.json'} is damaged: it has no usable {key}.")
    with folder.locked(), execution.threads(settings["threads"]):
        with recipe.at_home():
            parts = {name: recipe.build(name) for name in execution.PARTS}
            parts["engine"] = engine = parts["engine"].lengthened(
                draws=draws, target_ess=target_ess, max_seconds=max_seconds
            )
            settings["engine"].update(engine.settings)
            job = execution.Execution(read_scan(folder.path / "scan.npz"), parts, settings)
        if folder.state_file.exists():
            state = read_state(folder.state_file)["run"]
            taken = 0 if state["warm"] is None else state["step"] - state["warm"]
            if engine.steps is not None and engine.steps < taken:
                raise InputError(
                    f"engine.draws is the total for each chain, and the run has taken "
                    f"{taken // (engine.thin or 1)} already. Give more than that."
                )
        elif (folder.path / "summary.json").exists():
            raise InputError(f"{folder.state_file} is missing, so the chains cannot go on.")
        elif settings.get("model_from"):
            job.take_model(RunFolder(settings["model_from"]))
        job.check_room(folder)
        folder.write_settings(settings)
        return job.finish(folder, observers, began)
