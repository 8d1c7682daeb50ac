"""A run's folder while the run is going on: its lock, its checkpoint and its draws so far."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import writing
from torchpet.io.runs import FORMAT_VERSION, read_record
from torchpet.io.runs.checkpoint import read_state, write_state
from torchpet.io.runs.posterior_file import StoredDraws, read_trace
from torchpet.io.scans import read_scan, write_scan
from torchpet.jobs.recipe import Recipe, digest, scan_digest
from torchpet.sampling.store import TRACED, DrawStore
from torchpet.scan import Scan

_OURS = ("settings.json", "summary.json", "posterior.nc", "scan.npz", "maps", "report.html")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().resolve()
        self.state_file = self.path / "checkpoint" / "state.safetensors"
        self.draws_file = self.path / "checkpoint" / "draws.bin"
        self._recipe_file = self.path / "checkpoint" / "recipe.safetensors"

    @property
    def is_finished(self) -> bool:
        """Whether a result is stored, and no later sitting has been cut off."""
        return (self.path / "summary.json").exists() and not self.draws_file.exists()

    def require_unused(self) -> None:
        taken = [name for name in _OURS if (self.path / name).exists()]
        stillborn = taken == ["scan.npz"] and self._recipe_file.exists()  # killed within `create`
        if taken and not stillborn:
            raise InputError(
                f"{self.path} already holds {taken[0]}, and a run overwrites nothing. "
                f"Give another folder, or go on with `torchpet resume {self.path}`."
            )

    def holds(self, scan: Scan, settings: dict[str, Any]) -> bool:
        """Whether a run of this scan and these settings, threads aside, was begun here."""
        if not (self.path / "settings.json").is_file():
            return False
        stored = {**self.read_recipe().settings, "threads": settings["threads"]}
        same_scan = scan_digest(read_scan(self.path / "scan.npz")) == scan_digest(scan)
        return same_scan and digest(stored) == digest(settings)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. The system lifts the lock if this one dies."""
        try:
            self.state_file.parent.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.state_file.with_name("lock")).acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"Another process is writing to {self.path}. Let it end.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.path} ({error.strerror}).") from error
        with lock:
            for scratch in self.state_file.parent.glob(f".*.{self.draws_file.name}"):
                scratch.unlink()  # of a `refill` that was killed
            yield

    def create(self, scan: Scan, recipe: Recipe, settings: dict[str, Any]) -> None:
        """Store all that a resumed run needs. ``settings.json`` comes last, and marks a run."""
        self.require_unused()
        write_state(self._recipe_file, {"arrays": recipe.arrays, "folders": recipe.folders})
        write_scan(scan, self.path / "scan.npz")
        self.write_settings(settings)

    def write_settings(self, settings: dict[str, Any]) -> None:
        with writing(self.path / "settings.json") as path:
            record = {"format_version": FORMAT_VERSION, **settings}
            path.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")

    def read_recipe(self) -> Recipe:
        if not (self.path / "settings.json").is_file():
            raise InputError(
                f"{self.path} holds no run (it has no settings.json). "
                "Give the folder that `torchpet run` wrote; a sweep has one for each job."
            )
        settings = read_record(self.path / "settings.json")
        del settings["format_version"]
        if not self._recipe_file.parent.is_dir():
            raise InputError(
                f"{self.path} has no checkpoint, so its chains cannot go on. "
                "For a merged run, use the runs that it was made of."
            )
        return Recipe(settings, **read_state(self._recipe_file))

    def refill(self, chains: int, image_shape: tuple[int, ...], slots: list[int]) -> None:
        """Put a finished run's draws back from ``posterior.nc``, in the slots that they had."""
        file = self.path / "posterior.nc"
        with writing(self.draws_file) as path:
            try:
                draws, trace = StoredDraws(file), read_trace(file)
                if draws.shape != (chains, len(slots), *image_shape):
                    raise ValueError("it does not match the checkpoint")
            except (OSError, ValueError, KeyError) as error:
                raise InputError(
                    f"The draws in {self.path} are missing or damaged ({error})."
                ) from error
            store = DrawStore(path, chains, image_shape)
            store.free = slots[::-1]
            for draw in range(len(slots)):
                store.append(draws.images(draw), np.stack([trace[k][:, draw] for k in TRACED]))
            store.sync()
            store.close()
