"""Taking a run, new or resumed, from its settings to its stored result."""

import math
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numba
import numpy as np
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import free_memory
from torchpet.io.runs import write_run
from torchpet.io.runs.checkpoint import read_state, write_state
from torchpet.io.runs.result import Result
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.recipe import digest, scan_digest
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.model.assembly import assemble
from torchpet.reporting.report import write_report
from torchpet.reporting.tensorboard import TensorBoard
from torchpet.sampling.hmc import HMC
from torchpet.sampling.observer import Observer, Observers
from torchpet.sampling.run import Run
from torchpet.sampling.store import DrawStore
from torchpet.scan import Scan
from torchpet.selection.mirrored import Settling
from torchpet.selection.predictive import predictive_fit
from torchpet.selection.stages import learning_stages

COMPONENTS = ("operator", "reparametrization", "prior", "likelihood")
PARTS = (*COMPONENTS, "sampler", "engine")
_PREDICTIVE_DRAWS = 128


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give PyTorch and the kernels ``count`` threads."""
    before = torch.get_num_threads(), numba.get_num_threads()
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    torch.set_num_threads(count)
    try:
        yield
    finally:
        numba.set_num_threads(before[1])
        torch.set_num_threads(before[0])


class Execution:
    """The constructor checks the input and sets the model up; only ``finish`` writes."""

    def __init__(self, scan: Scan, parts: dict[str, Any], settings: dict[str, Any]) -> None:
        self._scan, self._parts, self._settings = scan, parts, settings
        self._device = _device(settings["device"])
        _check_memory(scan, parts["engine"].chains)
        components = {name: parts[name] for name in COMPONENTS}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            self._posterior = assemble(scan, **components, device=self._device)
        self._notes = [str(w.message) for w in caught if w.category is InputWarning]
        for w in caught:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        if np.any(scan.counts % 1):
            self._notes.append("The counts are not whole, but the intervals assume Poisson noise.")
        self._problem = digest(scan_digest(scan), *(settings[k] for k in COMPONENTS))

    def take_model(self, source: RunFolder) -> None:
        """Use the hyperparameters that another run of the same problem has frozen."""
        source.read_recipe()
        stored = read_state(source.state_file, self._device)
        if stored["problem"] != self._problem:
            raise InputError(
                f"model_from={source.path} has other data or other settings of the model. "
                "Give both runs the same, apart from the seed, the sampler and the engine."
            )
        if stored["run"]["warm"] is None:
            raise InputError(f"model_from={source.path} is still in its warm-up. Let it end.")
        self._posterior.take_frozen(stored["run"]["posterior"])

    def finish(self, folder: RunFolder, observers: Sequence[Observer], began: float) -> Result:
        """Run to the end, from the folder's checkpoint if it has one. Hold its lock for this."""
        stored = read_state(folder.state_file, self._device) if folder.state_file.exists() else None
        engine, shape = self._parts["engine"], self._scan.grid.shape
        if stored and stored["problem"] != self._problem:
            raise InputError(f"The scan or the settings in {folder.path} have been changed.")
        if stored and stored["run"]["store"]["slots"] and not folder.draws_file.exists():
            folder.refill(engine.chains, shape, stored["run"]["store"]["slots"])
        board = TensorBoard(folder.path / "tensorboard", self._settings, self._scan.truth)
        with ExitStack() as stack:
            observer = stack.enter_context(closing(Observers([board, *observers])))
            store = stack.enter_context(closing(DrawStore(folder.draws_file, engine.chains, shape)))
            learning = [] if self._settings.get("model_from") else learning_stages(self._posterior)
            sampler, seed = self._parts["sampler"], self._settings["seed"]
            if not learning and isinstance(sampler, HMC):
                learning = [Settling(self._posterior)]
            run = Run(self._posterior, learning, sampler, engine, store, seed)

            def save() -> None:
                store.sync()
                write_state(folder.state_file, {"problem": self._problem, "run": run.state_dict()})

            if stored:
                _restore(run, stored["run"], folder)
            else:
                save()
            result = self._write(folder, run, run.finish(observer, save, began))
            write_report(result)
            observer.on_finish(result.summary, result.maps)
        folder.draws_file.unlink()
        return result

    def check_room(self, folder: RunFolder) -> None:
        """Refuse a fixed length whose draws, stored twice for a moment, cannot fit on the disk."""
        engine = self._parts["engine"]
        size = 4 * engine.chains * math.prod(self._scan.grid.shape)
        need = 2 * size * engine.capacity(size) if engine.draws else 0
        existing = next(path for path in (folder.path, *folder.path.parents) if path.exists())
        if need > (free := shutil.disk_usage(existing).free):
            raise InputError(
                f"The draws need {need / 1e9:.1f} GB, and the disk has {free / 1e9:.1f} GB. "
                "Lower engine.draws, or leave engine.thin at auto."
            )

    def _write(self, folder: RunFolder, run: Run, maps: dict[str, np.ndarray]) -> Result:
        posterior, store, seed = self._posterior, run.store, self._settings["seed"]
        batches = (
            chains_innermost(torch.from_numpy(store.images(draw)).to(posterior.start))
            for draw in store.spread_out(_PREDICTIVE_DRAWS)
        )
        fit = predictive_fit(posterior, batches, torch.Generator(self._device).manual_seed(seed))
        live = posterior.likelihood.live
        crossing = posterior.operator.adjoint(live[None].to(posterior.start))[0]
        facts = {
            "acceptance": run.acceptance / run.sampled,
            "divergences": run.divergences,
            "p_b": fit.p_b,
            "p_b_form": fit.form,
            "p_b_chi2": fit.chi2,
            "p_b_replicate": fit.replicate,
            "seconds": run.clock(),
            "gradient_evaluations": run.gradients,
            "hyperparameters": posterior.hyperparameters,
            "tuning": run.stage.chains.sampler.tuning,
            "target_ess": run.engine.target_ess,
            "thin": run.thin,
            "warmup": run.warm,
            "stopped_by": run.stopped_by,
            "seeds": [seed],
            "posterior_id": digest(self._problem, posterior.state_dict()),
            "notes": self._notes + run.notes,
        }
        return write_run(
            folder.path,
            draws=store,
            maps=maps,
            scan=self._scan,
            settings=self._settings,
            facts=facts,
            trace=store.trace(),
            expected=torch.where(live, fit.expected, math.nan).cpu().numpy(),
            prior_only=(crossing <= 1e-6 * crossing.max()).cpu().numpy(),
            curves={name: (x, y) for name, (x, y) in run.curves.items()},
        )


def _restore(run: Run, state: dict[str, Any], folder: RunFolder) -> None:
    try:
        run.load_state_dict(state)
    except KeyError as error:
        raise InputError(
            f"{folder.state_file} has no {error}, so it is from another version of torchpet or of "
            "a class of your own. Resume it with that version, or run again."
        ) from error
    if not run.store.is_whole:
        raise InputError(f"{folder.draws_file} is cut short. Restore it, or run again.")


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be cpu, cuda or cuda:N; got {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} needs an NVIDIA GPU and a CUDA build of PyTorch, and this machine "
            "lacks one of them. Install that build (see pytorch.org), or use device=cpu."
        )
    return device


def _check_memory(scan: Scan, chains: int) -> None:
    lanes = -(-chains // WIDTH) * WIDTH
    need = 4 * lanes * (24 * math.prod(scan.grid.shape) + 8 * scan.counts.size)
    if need > (free := free_memory()):
        raise InputError(
            f"This run needs about {need / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            "Take fewer planes, a coarser grid or fewer chains."
        )
