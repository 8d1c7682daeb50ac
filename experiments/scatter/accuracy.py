"""Score the scatter estimate against the scattered events of simulated scans.

Each folder has an ``events.npz``, a ``mu.nii.gz`` in 1/mm, and a ``truth/kinds.npy`` in which 1 and
2 mark the events that scattered once and more often. They are counted in the scan's own bins.
A group is a sixth of the views, an eighth of the radial bins and a quarter of the axial ones.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import torchpet as tp
from experiments.speed.events import row
from torchpet.io.scans.lists.acquisitions import with_options
from torchpet.io.scans.lists.event_file import decode_event_file
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.binning.choice import scan_of_acquisition
from torchpet.physics.binning.histogram import Histogram
from torchpet.physics.binning.scan import binning_of
from torchpet.physics.events import EventPiece, EventsInMemory, Selection, joined
from torchpet.physics.scatter.compton import Energy
from torchpet.physics.scatter.estimate import with_scatter
from torchpet.ranks.place import Readers
from torchpet.scan.scatter import depths

_GROUPS = {0: 6, 1: 8, 4: 4}  # along the views, the radial bins and the axial ones
_THROUGH_THE_BODY = 0.2  # ∫ μ dl, which is 2 cm of water
_FEWEST = 2000  # scattered events, which a group's own noise then gives to about 2%


def acquisition_of(folder: Path, **options: Any) -> tuple[Acquisition, EventPiece]:
    given = Options(mu_map=folder / "mu.nii.gz", mu_unit="1/mm", **options)
    raw = with_options(decode_event_file(ScanFile(folder / "events.npz", None, None), given), given)
    return raw, joined(list(raw.events.pieces(Selection(None, with_rows=False))))


def scan_of(raw: Acquisition, events: EventPiece) -> tuple[tp.Scan, float]:
    """The binned scan of these events, and the processor's seconds for its scatter."""
    held = replace(raw, events=EventsInMemory(events, raw.events.span))
    scan, start = scan_of_acquisition(held, None, Readers(), True), time.process_time()
    energy = Energy(*raw.energy_window, raw.energy_resolution)
    return with_scatter(scan, energy, raw.scanner.radius, Readers()), time.process_time() - start


def grouped(values: np.ndarray) -> np.ndarray:
    for axis, count in _GROUPS.items():
        values = np.add.reduceat(values, np.arange(count) * values.shape[axis] // count, axis)
    return values.sum((2, 3))


def true_scatter(raw: Acquisition, events: EventPiece, kinds: np.ndarray) -> np.ndarray:
    """The scattered events, in the bins of ``scan_of``."""
    histogram = Histogram(binning_of(raw, None if events.tof is None else events.tof[: 2**20]))
    histogram.add(events.where(np.isin(kinds, (1, 2))))
    return histogram.counts


def error_cells(estimate: np.ndarray, true: np.ndarray, depth: np.ndarray) -> list[str]:
    """The error in all, through the body, and in its groups. ``depth`` is each line's ∫ μ dl."""
    through = depth > _THROUGH_THE_BODY
    found, wanted = grouped(estimate * through), grouped(true * through)
    errors = found[wanted > _FEWEST] / wanted[wanted > _FEWEST] - 1
    return [
        f"{estimate.sum() / true.sum() - 1:+.1%}",
        f"{found.sum() / wanted.sum() - 1:+.1%}",
        f"{errors.min():+.1%} to {errors.max():+.1%} in {len(errors)}",
    ]


def score(name: str, raw: Acquisition, events: EventPiece, kinds: np.ndarray) -> None:
    scan, seconds = scan_of(raw, events)
    depth = depths(scan.mu_map, scan.geometry, raw.scanner.radius)
    row(
        name,
        f"{scan.counts.size:,}",
        f"{seconds:.1f} s",
        *error_cells(scan.expected_scatter(), true_scatter(raw, events, kinds), depth),
        ", ".join(f"{x:.2f}" for x in scan.scatter.amplitudes.values()),
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.scatter.accuracy", description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--voxel", type=float, help="in mm, in place of the file's")
    options = parser.parse_args()
    row("scan", "bins", "time", "total", "through the body", "its groups", "amplitudes")
    row(*["---"] * 7)
    for folder in options.folders:
        raw, events = acquisition_of(folder, pixel_size=options.voxel, plane_spacing=options.voxel)
        kinds = np.load(folder / "truth" / "kinds.npy")
        if events.tof is not None:
            score(f"{folder.name}, TOF", raw, events, kinds)
        score(folder.name, raw, events._replace(tof=None), kinds)


if __name__ == "__main__":
    main()
