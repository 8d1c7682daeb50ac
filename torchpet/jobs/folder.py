"""A run's folder while the run is going on: its lock, its checkpoint and its draws so far."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.grid.labels import Labels
from torchpet.io.files import writing
from torchpet.io.runs import FORMAT_VERSION, read_record
from torchpet.io.runs.checkpoint import read_state, write_state
from torchpet.io.runs.label_files import IMAGE, RECORD, TABLE, write_labels
from torchpet.io.runs.migration import as_run, begun_again, from_format_1, from_format_2
from torchpet.io.runs.posterior_file import StoredDraws, read_trace, read_unknowns
from torchpet.io.runs.versions import provenance, without_provenance
from torchpet.io.scans import write_scan
from torchpet.jobs.identity import digest, scan_digest
from torchpet.jobs.recipe import Recipe
from torchpet.jobs.shards.sharded_list import read_share
from torchpet.locks import Taken, lock
from torchpet.sampling.store import TRACED, DrawStore
from torchpet.scan import Scan

_OURS = ("settings.json", "summary.json", "posterior.nc", "scan.npz", "maps", "report.html")
_OF_A_RECIPE = ("arrays", "folders", "snapshots", "obstacles")  # format 3 added the last two


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().resolve()
        self.state_file = self.path / "checkpoint" / "state.safetensors"
        self.draws_file = self.path / "checkpoint" / "draws.bin"
        self._recipe_file = self.path / "checkpoint" / "recipe.safetensors"

    @property
    def is_finished(self) -> bool:
        """Whether a result is stored, and no later resumption has been cut off."""
        return (self.path / "summary.json").exists() and not self.draws_file.exists()

    def require_unused(self, labelled: bool = False) -> None:
        ours = (*_OURS, IMAGE, RECORD, TABLE) if labelled else _OURS
        taken = [name for name in ours if (self.path / name).exists()]
        begun = set(taken) <= {"scan.npz", IMAGE, RECORD}
        stillborn = begun and self._recipe_file.exists()  # killed within `create`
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
        if not self.state_file.exists() or self.read_checkpoint()["run"] is None:
            stored = begun_again(stored)
        same_scan = scan_digest(read_share(self.path / "scan.npz")) == scan_digest(scan)
        return same_scan and digest(as_run(stored)) == digest(as_run(settings))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. The system lifts the lock if this one dies."""
        with ExitStack() as stack:
            try:
                self.state_file.parent.mkdir(parents=True, exist_ok=True)
                held = stack.enter_context(lock(self.state_file.with_name("lock")))
            except Taken:
                raise InputError(
                    f"Another process is writing to {self.path}. Let it end."
                ) from None
            except OSError as error:
                raise InputError(f"Cannot write to {self.path} ({error.strerror}).") from error
            if not held:
                warnings.warn(
                    f"The disk of {self.path} has no file locks, so nothing keeps a second "
                    "process from writing to this run. Start only one.",
                    InputWarning,
                    stacklevel=1,
                )
            for scratch in self.state_file.parent.glob(f".*.{self.draws_file.name}"):
                scratch.unlink()  # of a `refill` that was killed
            yield

    @contextmanager
    def draws_on_trial(self) -> Iterator[None]:
        """A file of draws marks a run as unfinished, so an error takes back one made in here."""
        was_there = self.draws_file.exists()
        try:
            yield
        except BaseException:
            if not was_there:
                self.draws_file.unlink(missing_ok=True)
            raise

    def create(
        self,
        scan: Scan,
        recipe: Recipe,
        settings: dict[str, Any],
        images: Mapping[str, np.ndarray],
        labels: Labels | None = None,
    ) -> None:
        """Store all that a resumed run needs. ``settings.json`` comes last, and marks a run."""
        self.require_unused(labelled=labels is not None)
        stored = {name: torch.from_numpy(image) for name, image in images.items()}
        record = {name: getattr(recipe, name) for name in _OF_A_RECIPE}
        write_state(self._recipe_file, record | {"images": stored})
        write_scan(scan, self.path / "scan.npz")
        if labels is not None:
            write_labels(self.path, labels, scan.grid)
        self.write_settings(settings)

    def write_settings(self, settings: dict[str, Any]) -> None:
        file = self.path / "settings.json"
        record = provenance(read_record(file) if file.exists() else None)
        record |= without_provenance(settings)
        with writing(file) as path:
            path.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")

    def read_recipe(self) -> Recipe:
        if not (self.path / "settings.json").is_file():
            raise InputError(
                f"{self.path} holds no run (it has no settings.json). "
                "Give the folder that `torchpet run` wrote; a sweep has one for each job."
            )
        settings = without_provenance(read_record(self.path / "settings.json"))
        if not self._recipe_file.parent.is_dir():
            raise InputError(
                f"{self.path} has no checkpoint, so its chains cannot go on. "
                "For a merged run, use the runs that it was made of."
            )
        stored = read_state(self._recipe_file)
        return Recipe(settings, **{name: stored[name] for name in _OF_A_RECIPE if name in stored})

    def read_images(self) -> dict[str, np.ndarray]:
        """The side images that the run was begun with."""
        stored = read_state(self._recipe_file).get("images", {})
        return {name: image.numpy() for name, image in stored.items()}

    def write_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        write_state(self.state_file, {"format_version": FORMAT_VERSION, **checkpoint})

    def read_checkpoint(self, device: str | torch.device = "cpu") -> dict[str, Any]:
        """In today's format, whichever release wrote it."""
        stored = read_state(self.state_file, device)
        version = stored.get("format_version", 1)
        if version < 2:
            stored = from_format_1(stored, digest(stored["problem"], stored["run"]["posterior"]))
        if version < 3:
            stored = from_format_2(stored)
        return stored

    def revision(self) -> int | None:
        """Of the model that its run samples; None if that has yet to begin."""
        stored = self.read_checkpoint() if self.state_file.exists() else {"run": None}
        return None if stored["run"] is None else stored["revision"]

    def refill(
        self,
        chains: int,
        image_shape: tuple[int, ...],
        others: Mapping[str, tuple[int, ...]],
        support: np.ndarray | None,
        slots: list[int],
    ) -> None:
        """Put a finished run's draws back from ``posterior.nc``, in the slots that they had."""
        file = self.path / "posterior.nc"
        with writing(self.draws_file) as path:
            try:
                draws, trace, unknowns = StoredDraws(file), read_trace(file), read_unknowns(file)
                trace, unknowns = {k: trace[k] for k in TRACED}, {k: unknowns[k] for k in others}
                if draws.shape != (chains, len(slots), *image_shape):
                    raise ValueError("it does not match the checkpoint")
            except (OSError, ValueError, KeyError) as error:
                raise InputError(
                    f"The draws in {self.path} are missing or damaged ({error})."
                ) from error
            store = DrawStore(path, chains, image_shape, others, support)
            store.free = slots[::-1]
            for draw in range(len(slots)):
                values = {name: array[:, draw] for name, array in unknowns.items()}
                traced = {name: array[:, draw] for name, array in trace.items()}
                store.append({"image": draws.images(draw), **values}, traced)
            store.sync()
            store.close()
