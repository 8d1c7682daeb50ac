"""The ``.hydra`` folder of a run, from which it can be repeated."""

import os
import re
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchpet.sampling.observer import Observer, Progress

_OF_THE_MOMENT = re.compile(r"\$\{\s*(hydra|now|oc\.env)\s*:")


class Record(Observer):
    """Writes Hydra's usual record of a job once it runs, so that a refused one leaves none.

    By then the inputs are read, so it also enters the folder if ``hydra.job.chdir`` says to.
    """

    def __init__(self, out: Path, config: dict[str, Any], hydra: DictConfig) -> None:
        self._folder, self._enter = out / ".hydra", hydra.job.chdir
        self._files = {
            "config": config,
            "hydra": {"hydra": OmegaConf.to_container(hydra)},
            "overrides": hydra.overrides.task,
        }

    def on_step(self, progress: Progress) -> None:
        if self._files and self._enter:
            os.chdir(self._folder.parent)
        while self._files:
            name, content = self._files.popitem()
            self._folder.mkdir(exist_ok=True)
            OmegaConf.save(content, self._folder / f"{name}.yaml")


def pinned(written: Any, values: Any) -> Any:
    """A config as written, but with the values of whatever would resolve otherwise next time."""
    if isinstance(written, dict):
        return {key: pinned(item, values[key]) for key, item in written.items()}
    if isinstance(written, list):
        return list(map(pinned, written, values))
    return values if isinstance(written, str) and _OF_THE_MOMENT.search(written) else written
