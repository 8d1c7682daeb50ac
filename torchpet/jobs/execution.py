"""Executing a run. An ``Execution`` starts or resumes it, and takes it to its end."""

import copy
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.grid.labels import Labels
from torchpet.io.runs import Result, write_run
from torchpet.jobs import machine
from torchpet.jobs.anatomy import labels_of, warn_of_labels_outside
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.identity import (
    COMPONENTS,
    MODEL,
    change_since,
    digest,
    model_settings,
    posterior_id,
    scan_digest,
)
from torchpet.jobs.outcome import outcome
from torchpet.jobs.posterior import revision_from
from torchpet.jobs.shards.terms import parallel_data_term
from torchpet.jobs.side_images import with_images
from torchpet.model.assembly import assemble
from torchpet.model.fingerprint import Fingerprint, fingerprint
from torchpet.progress import doing
from torchpet.reporting.report import write_report
from torchpet.reporting.tensorboard import TensorBoard
from torchpet.sampling.engine import lack_of_room, largest_capacity
from torchpet.sampling.observer import Observer, Observers
from torchpet.sampling.run import Run
from torchpet.sampling.store import DrawStore
from torchpet.scan import Scan
from torchpet.selection.stages import stages_before

PARTS = (*COMPONENTS, "sampler", "engine")
_BEGUN_AGAIN = "An earlier release stopped this run in its warm-up, which was begun again."


class Execution:
    """The constructor checks the input and sets the model up; only ``finish`` writes.

    ``images``, ``labels`` and the model's ``revision`` are what a run has stored. Other images are
    read. ``notes`` are warned of, and stored with the result.
    """

    def __init__(
        self,
        scan: Scan,
        parts: Mapping[str, Any],
        settings: dict[str, Any],
        images: Mapping[str, np.ndarray] | None = None,
        labels: Labels | None = None,
        notes: Sequence[str] = (),
        revision: int | None = None,
    ) -> None:
        self._scan, self._parts, self._settings = scan, parts, settings
        self._device = machine.device_named(settings["device"])
        self._revision = revision or revision_from(settings.get("model_from"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            for note in (*scan.notes, *notes):
                warnings.warn(note, InputWarning, stacklevel=3)
            self.labels = labels or labels_of(parts.get("anatomy"), scan.grid)
            warn_of_labels_outside(self.labels)
            components = {name: parts[name] for name in MODEL if name in parts}
            components, self.images = with_images(components, scan.grid, images, self.labels)
            self._posterior = assemble(
                scan,
                **components,
                device=self._device,
                make_data_term=parallel_data_term,
                revision=self._revision,
            )
        self._notes = [str(w.message) for w in caught if w.category is InputWarning]
        for w in caught:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        if not scan.has_whole_counts():
            self._notes.append("The counts are not whole, but the intervals assume Poisson noise.")
        anatomy = [image for name, image in self.images.items() if name.startswith("anatomy.")]
        anatomy += [self.labels.values] if self.labels else []
        self._problem = digest(scan_digest(scan), *model_settings(settings).values(), *anatomy)
        self._lessons: dict[str, Any] = {}  # of the run that the model was taken from
        self._id: str | None = None
        self._frozen_print: Fingerprint | None = None

    def take_model(self, source: RunFolder) -> None:
        """Use the hyperparameters that another run of the same problem has frozen."""
        source.read_recipe()
        stored = source.read_checkpoint(self._device)
        if stored["problem"] != self._problem:
            raise InputError(
                f"model_from={source.path} has other data or other settings of the model. "
                "Give both runs the same, apart from the seed, the sampler and the engine."
            )
        if stored["run"] is None or stored["run"]["warm"] is None:
            raise InputError(f"model_from={source.path} is still in its warm-up. Let it end.")
        self._posterior.take_frozen(stored["frozen"])
        if stored["centre"] is not None:
            self._posterior.move_centre(stored["centre"])
        self._lessons = {key: stored["run"]["warm_up"][key] for key in ("lessons", "curves")}
        if change := change_since(stored, self._posterior):
            note = (
                f"The hyperparameters come from a run in which {change} computed something else. "
                "They may not suit this model, and the two runs cannot be merged."
            )
            warnings.warn(note, InputWarning, stacklevel=3)
            self._lessons["lessons"] = [*self._lessons["lessons"], note]
        else:
            self._id = stored["posterior_id"]

    def require_model_of(self, folder: RunFolder) -> None:
        """Refuse a folder whose run, with equal settings, has sampled another posterior."""
        if folder.state_file.exists():
            stored = folder.read_checkpoint(self._device)
            if "anatomy" in self._parts and stored["problem"] != self._problem:
                change: str | None = "the anatomy"
            else:
                self._posterior.take_frozen(stored["frozen"])
                change = change_since(stored, self._posterior)
            if change:
                raise InputError(
                    f"{folder.path} holds a run with these settings, but {change} now computes "
                    "something else: its code or a file has changed. Give another folder."
                )

    def finish(
        self, folder: RunFolder, observers: Sequence[Observer], began: float, longer: bool = False
    ) -> Result:
        """Run to the end, from the folder's checkpoint if it has one. Hold its lock for this.

        A run that is made ``longer`` keeps the draws that it has.
        """
        stored = folder.read_checkpoint(self._device) if folder.state_file.exists() else None
        if stored and stored["problem"] != self._problem:
            raise InputError(f"The scan or the settings in {folder.path} have been changed.")
        state = stored and stored["run"]
        with ExitStack() as stack:
            activity = stack.enter_context(doing("Starting the chains"))
            if state:
                self._check_model(stored or {}, folder)
            with folder.draws_on_trial():
                run = self._new_run(stack.enter_context(closing(self._store(folder, state))))
                if state:
                    _restore(run, state, folder)
            if stored and not state:
                run.warm_up.notes.append(_BEGUN_AGAIN)
            if longer and run.store.slots:
                run.room = max(largest_capacity(run.store.slot_bytes), 2 * len(run.store.slots))
            self._save(folder, run)
            folder.write_settings(self._settings)
            board = TensorBoard(
                folder.path / "tensorboard",
                self._settings,
                self._scan.truth,
                self.labels,
                self._scan.activity_unit,
            )
            observer = stack.enter_context(closing(Observers([board, *observers])))
            maps = run.finish(observer, lambda: self._save(folder, run), began)
            activity.name = "Writing the result"
            result = self._write(folder, run, maps)
            if self.labels is not None:
                from torchpet.jobs.region_table import write_regions  # pandas is slow to import

                with doing("Measuring the regions"):
                    write_regions(result)
            write_report(result)
            observer.on_finish(result.summary, result.maps)
            board.show_regions(result)
        folder.draws_file.unlink()
        return result

    def _store(self, folder: RunFolder, state: dict[str, Any] | None) -> DrawStore:
        with torch.no_grad():
            draw = self._posterior.reported(self._posterior.centre)
        shapes = {name: tuple(values.shape[1:]) for name, values in draw.items()}
        sampled = self._posterior.support
        support = None if sampled is None else sampled.cpu().numpy() > 0
        layout = (self._parts["engine"].chains, shapes.pop("image"), shapes, support)
        if state and state["store"]["slots"] and not folder.draws_file.exists():
            folder.refill(*layout, state["store"]["slots"])
        return DrawStore(folder.draws_file, *layout)

    def _new_run(self, store: DrawStore) -> Run:
        sampler, engine = self._parts["sampler"], self._parts["engine"]
        learn = not self._settings.get("model_from")
        stages = stages_before(sampler, engine.chains, self._posterior, learn)
        run = Run(self._posterior, stages, sampler, engine, store, self._settings["seed"])
        for name, value in self._lessons.items():
            setattr(run.warm_up, name, value)
        return run

    def _check_model(self, stored: dict[str, Any], folder: RunFolder) -> None:
        """Nothing in the folder is touched until the posterior is known to be the run's own."""
        first = copy.deepcopy(self._posterior.state_dict())
        state = {"start": self._posterior.start, **stored["run"]["posterior"]}
        state = _with_pieces(state, len(self._posterior.data.likelihoods))
        try:
            self._posterior.load_state_dict(state)
            change = change_since(stored, self._posterior, self._parts["sampler"])
        except RuntimeError:  # PyTorch's word for buffers of other names or shapes
            change = "a component"
        if change:
            raise InputError(
                f"The run in {folder.path} cannot go on: {change} no longer computes what it did. "
                "Its code, or a file that it reads, has changed, or it was altered after it was "
                "made. Restore it, or run again."
            )
        stored["run"]["posterior"], self._id = state, stored["posterior_id"]
        if not self._settings.get("model_from"):
            self._posterior.load_state_dict(first)  # from which the stages were first set up

    def _save(self, folder: RunFolder, run: Run) -> None:
        run.store.sync()
        posterior = self._posterior
        known = {"problem": self._problem, "revision": self._revision, "centre": posterior.centre}
        known |= {"frozen": posterior.frozen()}
        folder.write_checkpoint(known | self._identity(run) | {"run": run.state_dict()})

    def _identity(self, run: Run) -> dict[str, Any]:
        taken = self._frozen_print or fingerprint(self._posterior)
        if run.warm is not None:
            self._frozen_print = taken
            self._id = self._id or posterior_id(self._problem, self._posterior, taken)
        return {"posterior_id": self._id, "fingerprint": taken}

    def _write(self, folder: RunFolder, run: Run, maps: dict[str, np.ndarray]) -> Result:
        with torch.no_grad(), doing("Checking the fit"):
            facts, arrays = outcome(run, self._scan, self._settings["seed"])
        notes = [*self._notes, *run.warm_up.lessons, *run.warm_up.notes, *run.notes]
        if run.engine.draws and len(run.store.slots) < run.engine.draws:
            notes.append(
                f"To bound the file, only one draw in {run.thin} of the {run.engine.draws} was "
                "kept. Set `engine.thin=1` to keep them all."
            )
        elif run.thin > 1 and run.stopped_by == "max_seconds":
            notes += filter(None, [lack_of_room(run.engine, run.store.slot_bytes)])
        facts |= self._identity(run) | {"notes": notes}
        arrays |= {"labels": self.labels, "support": run.store.support}
        return write_run(
            folder.path, maps=maps, scan=self._scan, settings=self._settings, facts=facts, **arrays
        )


def _with_pieces(state: dict[str, Any], count: int) -> dict[str, Any]:
    """Each piece of the data has a copy of the likelihood, and the ranks decide how many there are.

    The last copy is the one whose unknowns' starts are kept up.
    """
    found = {key: re.fullmatch(r"data\.likelihoods\.(\d+)\.(.*)", key) for key in state}
    copies = {(int(match[1]), match[2]): state[key] for key, match in found.items() if match}
    if (last := max((piece for piece, _ in copies), default=count - 1)) == count - 1:
        return state
    return {key: value for key, value in state.items() if not found[key]} | {
        f"data.likelihoods.{new}.{name}": value
        for (piece, name), value in copies.items()
        if piece == last
        for new in range(count)
    }


def _restore(run: Run, state: dict[str, Any], folder: RunFolder) -> None:
    try:
        with torch.no_grad():
            run.load_state_dict(state)
    except KeyError as error:
        raise InputError(
            f"{folder.state_file} has no {error}, so it is from another version of torchpet or of "
            "a class of your own. Resume it with that version, or run again."
        ) from error
    if not run.store.is_whole:
        raise InputError(f"{folder.draws_file} is cut short. Restore it, or run again.")
