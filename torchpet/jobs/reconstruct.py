"""The main job: from a scan to its posterior."""

import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchpet.errors import InputError, integer
from torchpet.io.runs.result import Result
from torchpet.io.runs.temporary import new_folder
from torchpet.io.scans import opened_scan
from torchpet.jobs import machine
from torchpet.jobs.anatomy import anatomy_part
from torchpet.jobs.execution import Execution
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.plan import planning
from torchpet.jobs.recipe import Recipe
from torchpet.jobs.shards.sharded_list import read_share
from torchpet.model.anatomy import Anatomy
from torchpet.model.assembly import as_prior
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.operators import Operator, Radon
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization, Softplus
from torchpet.model.terms import Term
from torchpet.progress import doing
from torchpet.reporting.progress import narrated
from torchpet.sampling.engine import Engine
from torchpet.sampling.hmc import HMC
from torchpet.sampling.observer import Observer
from torchpet.sampling.sampler import Sampler
from torchpet.scan import Scan

_KINDS = {
    "operator": Operator,
    "reparametrization": Reparametrization,
    "prior": Prior,
    "likelihood": Likelihood,
    "sampler": Sampler,
    "engine": Engine,
}


def reconstruct(
    scan: Scan | str | Path,
    out: str | Path | None = None,
    *,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    prior: Prior | Term | None = None,
    likelihood: Likelihood | None = None,
    anatomy: Anatomy | None = None,
    sampler: Sampler | None = None,
    engine: Engine | None = None,
    seed: int = 0,
    device: str = "cpu",
    threads: int | None = None,
    model_from: str | Path | None = None,
    observers: Sequence[Observer] = (),
    labels: Mapping[str, Any] | None = None,
) -> Result:
    """Sample the posterior of a scan, or of a scan file, and store the run in the folder ``out``.

    With no ``out``, the folder is temporary and lasts as long as the result. A component that is
    left out takes its default; those that are given are copied, not changed. A ``Term`` as the
    ``prior`` is added to the default one. ``anatomy`` gives the posterior a label image, an MR
    or CT image, or both; with labels, the run writes ``regions.csv``. ``model_from`` names a run
    whose frozen hyperparameters are to be used. ``labels`` is no label image, but plain data that
    is stored beside the settings, such as where the scan came from.
    """
    began = time.monotonic()
    parts: dict[str, Any] = {
        "operator": operator or Radon(),
        "reparametrization": reparametrization or Softplus(),
        "prior": as_prior(prior),
        "likelihood": likelihood or Poisson(),
        **anatomy_part(anatomy),
        "sampler": sampler or HMC(),
        "engine": engine or Engine(),
    }
    recipe, settings = settings_of(parts, seed, device, threads, model_from, labels)
    temporary = new_folder() if out is None else None
    folder = RunFolder(temporary.name if temporary else str(out))
    folder.require_unused()
    count = settings["threads"]
    with narrated(observers), planning(parts, count, folder.path) as plan, machine.threads(count):
        with doing("Reading the scan"):
            scan = read_share(scan) if isinstance(scan, str | os.PathLike) else opened_scan(scan)
        plan.check(scan)
        with doing("Setting the model up"):
            execution = Execution(scan, parts, settings, notes=recipe.notes)
        if settings["model_from"]:
            execution.take_model(RunFolder(settings["model_from"]))
        with folder.locked():
            with doing("Storing the scan"):
                folder.create(scan, recipe, settings, execution.images, execution.labels)
            plan.tell()
            return execution.finish(folder, observers, began)


def settings_of(
    parts: Mapping[str, Any],
    seed: int,
    device: str,
    threads: int | None,
    model_from: str | Path | None,
    labels: Mapping[str, Any] | None = None,
) -> tuple[Recipe, dict[str, Any]]:
    """Check a run's arguments, and give its recipe and its ``settings.json``."""
    for name, kind in _KINDS.items():
        if not isinstance(part := parts[name], kind):
            got = f"the class {part.__name__}" if isinstance(part, type) else type(part).__name__
            raise InputError(f"{name} must be an instance of torchpet.{kind.__name__}; got {got}.")
    if not isinstance(labels, Mapping | None):
        raise InputError(
            "labels is a mapping of notes. For a label image, give Anatomy(labels=...)."
        )
    threads = torch.get_num_threads() if threads is None else threads
    recipe = Recipe.of(parts)
    return recipe, {
        **(labels or {}),
        **recipe.settings,
        "seed": integer("seed", seed, least=0, most=2**32 - 1),
        "device": str(device),
        "threads": integer("threads", threads, least=1, most=1024),
        "model_from": None if model_from is None else str(RunFolder(str(model_from)).path),
    }
