"""Makes the stored run that later releases must open: ``python -m tests.stored_run``.

Run it only when the format version has been raised; the runs of earlier versions stay.
"""

import contextlib
import shutil
from pathlib import Path

import torchpet
from torchpet.io.runs import FORMAT_VERSION

FIXTURES = Path(__file__).resolve().parent / "stored_runs"

if __name__ == "__main__":
    folder = FIXTURES / f"format_{FORMAT_VERSION}"
    shutil.rmtree(folder, ignore_errors=True)
    scan = torchpet.simulate(image_size=8, views=6, counts=5000, background_fraction=0.3)
    with contextlib.chdir(folder.anchor):  # a run records where it was started
        torchpet.reconstruct(
            scan,
            folder,
            likelihood=torchpet.Poisson(background_sd=0.2),
            engine=torchpet.Engine(chains=2, draws=8),
            threads=1,
        )
    shutil.rmtree(folder / "tensorboard")
    for unread in ("report.html", "checkpoint/lock"):
        (folder / unread).unlink(missing_ok=True)
