"""The runs by which today's code is set beside the release."""

from pathlib import Path
from typing import NamedTuple

LABELS = "labels.nii.gz"
#: These shrink any simulated case, to try the benchmark or to compile its kernels.
TINY = ("simulation.image_size=16", "simulation.counts=20000")
BRIEF = ("engine.warmup=4", "engine.draws=4")


class Case(NamedTuple):
    overrides: tuple[str, ...] = ()
    released: bool = True  # whether the release has what it needs
    busy: bool = False

    @property
    def simulated(self) -> bool:
        return not any(word.startswith("data.path=") for word in self.overrides)


def built_in(folder: Path) -> dict[str, Case]:
    thorax, events = "simulation.phantom=thorax", "simulation.events=true"
    return {
        "plane": Case(),
        "stack8": Case((thorax, "simulation.planes=8", "simulation.counts=2e6")),
        "stack64": Case((thorax, "simulation.planes=64", "simulation.counts=16e6")),
        "labels": Case((f"anatomy.labels={folder / LABELS}",), released=False),
        "list": Case((events,), released=False),
        "list_tof": Case((events, "simulation.tof_fwhm=60"), released=False),
        "busy": Case(busy=True),
    }


def write_labels(folder: Path, size: int) -> None:
    """The default phantom's levels of activity, on a grid twice as fine as the run's."""
    import numpy as np

    import torchpet as tp
    from torchpet.io.images import write_nifti

    fine = tp.simulate(image_size=2 * size, views=2)
    truth = np.asarray(fine.truth)
    write_nifti(folder / LABELS, np.digitize(truth / truth.max(), [0.05, 0.3, 0.7]), fine.grid)
