"""Makes the stored runs that later releases must open: ``python -m tests.stored_run``.

Run it only when the format version has been raised; the runs of earlier versions stay.
"""

import contextlib
import shutil
from pathlib import Path
from unittest import mock

import numpy as np

import torchpet
from torchpet import Anatomy, Engine, Poisson, Radon
from torchpet.io.runs import FORMAT_VERSION
from torchpet.sampling.run import Run

FIXTURES = Path(__file__).resolve().parent / "stored_runs"
_SINOGRAM = {"image_size": 8, "views": 6, "counts": 5000, "background_fraction": 0.3}
_LIST = {"image_size": 8, "planes": 3, "counts": 600, "background_fraction": 0.2, "tof_fwhm": 60}


def _anatomy(scan, **more):
    return Anatomy(labels=1 + (scan.truth > scan.truth.mean()), error=5.0, **more)


def _oblique():
    angles, tof = np.arange(4) * np.pi / 4, ([-10, 10], 30, 20)
    lines = [-8, -3, 3, 8], [-0.1, 0.1], [-3, 0, 3]
    geometry = torchpet.ObliqueSinograms(angles, *lines, *tof, line_spread=(0.05, 1, 0.02, 0.5))
    counts = np.random.default_rng(0).poisson(8, geometry.shape)
    grid = torchpet.Grid((3, 4, 4), 5.0, 5.0)
    return torchpet.Scan(counts, geometry=geometry, grid=grid, background=0.5)


def _cases():
    """For each kind of run: its scan, its components, and when it is stopped, if it is."""
    plain, blurred = (torchpet.simulate(**_SINOGRAM, fwhm=fwhm) for fwhm in (0, 30))
    listed = torchpet.simulate(events=True, **_LIST, fwhm=30)
    background = {"likelihood": Poisson(background_sd=0.2)}
    unknowns = {"operator": Radon(fwhm=30, fwhm_sd=3), **background}
    labelled = {"anatomy": _anatomy(blurred, image=np.sqrt(blurred.truth))}
    return {
        "": (plain, background, None),
        "_list": (listed, {"operator": Radon(fwhm=30)}, None),
        "_oblique": (_oblique(), {"operator": Radon(fwhm=6)}, None),
        "_labels": (blurred, labelled | {"operator": Radon(fwhm=30)}, None),
        "_unknowns": (blurred, unknowns, None),
        "_list_labels_unknowns": (listed, unknowns | {"anatomy": _anatomy(listed)}, None),
        "_stopped_in_learning": (blurred, unknowns | labelled, lambda run: run.step == 15),
        "_stopped_in_sampling": (
            blurred,
            unknowns | labelled,
            lambda run: run.store.slots[2:],
        ),
    }


def _store(folder, scan, parts, stop):
    after_step = Run._after_step

    def stopping(run, info):
        after_step(run, info)
        if stop and stop(run):
            run._checkpoint()
            raise KeyboardInterrupt

    with (
        contextlib.chdir(folder.anchor),  # a run records where it was started
        mock.patch.object(Run, "_after_step", stopping),
        contextlib.suppress(KeyboardInterrupt),
    ):
        torchpet.reconstruct(scan, folder, **parts, engine=Engine(chains=2, draws=8), threads=1)
    shutil.rmtree(folder / "tensorboard")
    for unread in ("report.html", "checkpoint/lock"):
        (folder / unread).unlink(missing_ok=True)


if __name__ == "__main__":
    for kind, case in _cases().items():
        if not (folder := FIXTURES / f"format_{FORMAT_VERSION}{kind}").exists():
            _store(folder, *case)
