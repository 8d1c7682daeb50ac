"""One job of ``torchpet run``: from a composed config to a stored run."""

import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from torchpet.app.components import build
from torchpet.app.config import Config, references
from torchpet.app.messages import unknown_setting
from torchpet.app.objectives import HIGHER_IS_BETTER, figure
from torchpet.app.record import Record, pinned
from torchpet.app.scans import scan_of
from torchpet.errors import InputError
from torchpet.io.runs import Result, load
from torchpet.jobs.anatomy import anatomy_part
from torchpet.jobs.execution import PARTS, Execution
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.plan import Plan, planning
from torchpet.jobs.reconstruct import reconstruct, settings_of
from torchpet.jobs.resume import resume
from torchpet.model.assembly import as_prior
from torchpet.progress import doing
from torchpet.reporting.progress import ProgressBar, narrated
from torchpet.sampling.observer import Observer

_PASSED_ON = ("seed", "device", "threads", "model_from")
_KEYS = (*PARTS, *_PASSED_ON, "data", "simulation", "objective")


class HydraJob:
    """Turns a config into a call of ``reconstruct`` or ``resume``.

    The constructor checks the settings; ``run`` reads the scan and does the work.
    """

    def __init__(self, config: DictConfig, hydra: DictConfig) -> None:
        self._task, self._hydra = config, hydra
        self._config = Config.of(config, hydra)
        values = self._config.values
        for key in values:
            if key not in (*_KEYS, "anatomy", *self._config.referred):
                raise unknown_setting(key, (*_KEYS, "anatomy"))
        for key in _KEYS:
            if key not in values:
                raise InputError(f"The config has no {key}. Build on the built-in `config`.")
        if str(values["objective"]) not in HIGHER_IS_BETTER:
            raise InputError(f"objective must be one of {', '.join(HIGHER_IS_BETTER)}.")
        if hydra.runtime.cwd not in sys.path:
            sys.path.append(hydra.runtime.cwd)
        self._parts = {group: build(self._config, group) for group in PARTS}
        self._parts["prior"] = as_prior(self._parts["prior"])
        if values.get("anatomy") is not None:  # a user's own main config may have no such group
            self._parts |= anatomy_part(build(self._config, "anatomy"))
        self._options = {key: values[key] for key in _PASSED_ON}
        settings_of(self._parts, **self._options)

    def read(self) -> None:
        """Read or simulate the scan, and the images that the components name."""
        with self._planning(), doing("Reading the scan"):
            self._scan, self._labels = scan_of(self._config)
        self._parts["prior"] = as_prior(build(self._config, "prior", self._scan.grid))
        if self._config.values["objective"] == "psnr" and self._scan.truth is None:
            raise InputError("objective=psnr needs a scan with a truth. Choose another objective.")

    def run(self, out: Path, threads: int | None, again: bool) -> float:
        """With ``again``, a run of these very settings that is already in ``out`` is taken up."""
        self._options["threads"] = self._options["threads"] or threads
        observers = [ProgressBar(), Record(out, self._repeatable(), self._hydra)]
        with narrated(observers), self._planning(out):
            self.read()
            result = self._result(out, observers, again)
        print(f"See {out / 'report.html'}", flush=True)
        return figure(result.summary, self._config.values["objective"])

    def _planning(self, out: Path | None = None) -> AbstractContextManager[Plan]:
        return planning(self._parts, self._options["threads"] or torch.get_num_threads(), out)

    def _result(self, out: Path, observers: list[Observer], again: bool) -> Result:
        options = self._options
        settings = settings_of(self._parts, **options, labels=self._labels)[1]
        with doing("Comparing with the run in the folder"):
            if is_begun := again and (folder := RunFolder(out)).holds(self._scan, settings):
                given = self._scan, self._parts, settings
                Execution(*given, revision=folder.revision()).require_model_of(folder)
        if is_begun:
            return load(out) if folder.is_finished else resume(out, observers=observers)
        return reconstruct(
            self._scan, out, **self._parts, **options, observers=observers, labels=self._labels
        )

    def _repeatable(self) -> dict[str, Any]:
        """The config, less any key of the user's that only Hydra's own settings refer to."""
        config = pinned(cast(dict, OmegaConf.to_container(self._task)), self._config.values)
        needed = {*_KEYS, "anatomy", *references(config)}
        return {key: value for key, value in config.items() if key in needed}
