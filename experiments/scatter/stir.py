"""Set the error and the time of the scatter estimate beside those of STIR's.

The folder is as for ``experiments.scatter.accuracy``, with the activity on the event file's grid in
``truth/image.npy``. Time of flight is ignored. STIR's ``simulate_scatter`` is run once, from that
true activity, on the direct planes of a coarse scanner. The rest of STIR's recipe is done here, in
the scan's own bins: an oblique line takes the direct scatter at its middle, and each sinogram is
scaled to the counts in its tails. Both times are the processor's. STIR is installed by

    micromamba create -p stir-env -c conda-forge stir
"""

import argparse
import os
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

import torchpet as tp
from experiments.scatter.accuracy import acquisition_of, error_cells, scan_of, true_scatter
from experiments.speed.events import row
from experiments.speed.stir_osem import Ring, environment, header
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.sinograms.layout import Segment
from torchpet.scan import ObliqueSinograms
from torchpet.scan.scatter import depths
from torchpet.scan.scatter_table import FAN_STEP, ScatterTable

_RINGS, _DETECTORS = 12, round(2 * np.pi / FAN_STEP)  # ours has up to as many
_VOXEL = 10.0  # in mm. The scatter points are twice as far apart.
# From STIR's sample parameters. The margin is in the scanner's own radial bins.
_TAILS_ACF, _MARGIN, _HALF_FILTER = 1.1, 4, 3

_IMAGE = """!INTERFILE :=
!imaging modality := PT
name of data file := {name}.v
!type of data := PET
imagedata byte order := LITTLEENDIAN
!PET data type := Image
!number format := float
!number of bytes per pixel := 4
number of dimensions := 3
{axes}number of time frames := 1
!END OF INTERFILE :=
"""
_PARAMETERS = """Scatter Simulation Parameters :=
Scatter Simulation type := PET Single Scatter Simulation
PET Single Scatter Simulation Parameters :=
template projdata filename := template.hs
activity image filename := activity.hv
attenuation image filename := mu.hv
attenuation image for scatter points filename := points.hv
randomly place scatter points := 0
output filename prefix := scatter
End PET Single Scatter Simulation Parameters :=
End Scatter Simulation Parameters :=
"""


def averaged(
    image: np.ndarray, grid: tp.Grid, centre: np.ndarray, half: np.ndarray, voxel: float
) -> np.ndarray:
    """In cubes whose centres run from ``-half`` to ``half``. Both vectors are by array axis."""
    for size, step, middle, reach in zip(grid.shape, grid.spacing, centre, half, strict=True):
        old = (np.arange(size + 1) - size / 2) * step + middle
        new = np.arange(-reach - voxel / 2, reach + voxel, voxel)
        overlaps = np.diff(old.clip(new[:-1, None], new[1:, None]))
        image = np.tensordot(image, overlaps / voxel, (0, 1))
    return image


def write_image(path: Path, image: np.ndarray, voxel: float) -> None:
    axes = "".join(
        f"matrix axis label [{n}] := {label}\n!matrix size [{n}] := {image.shape[-n]}\n"
        f"scaling factor (mm/pixel) [{n}] := {voxel}\n"
        for n, label in enumerate("xyz", 1)
    )
    image.astype("<f4").tofile(path.with_suffix(".v"))
    path.with_suffix(".hv").write_text(_IMAGE.format(name=path.name, axes=axes))


def prepare(raw: Acquisition, activity: np.ndarray, ring: Ring, folder: Path) -> None:
    """STIR centres each image in the scanner, and needs their end planes to coincide."""
    mu = raw.mu_map
    centre = (mu.centre * [1, -1, 1])[::-1]  # rows run down, as STIR's y does
    reach = np.multiply(mu.grid.shape, mu.grid.spacing) / 2 + np.abs(centre)
    half = np.ceil(reach / (2 * _VOXEL)) * 2 * _VOXEL
    write_image(folder / "activity", averaged(activity, raw.grid, 0 * centre, half, _VOXEL), _VOXEL)
    for name, voxel in (("mu", _VOXEL), ("points", 2 * _VOXEL)):
        per_cm = 10 * averaged(mu.mu, mu.grid, centre, half, voxel)
        write_image(folder / name, per_cm, voxel)
    low, high = raw.energy_window
    template = header(
        "template.s",
        ring,
        [Segment(ring.rings, 0, 0)],
        f"Energy resolution := {raw.energy_resolution}\nReference energy (in keV) := 511\n",
        "number of energy windows := 1\n"
        f"energy window lower level[1] := {low}\nenergy window upper level[1] := {high}\n",
    )
    (folder / "template.hs").write_text(template)
    np.zeros((ring.rings, ring.views, ring.bins), "<f4").tofile(folder / "template.s")
    (folder / "scatter.par").write_text(_PARAMETERS)


def simulated(raw: Acquisition, activity: np.ndarray, program: Path) -> tuple[ScatterTable, float]:
    """STIR's single scatter, which holds for level lines only, and its processor's seconds."""
    heights = raw.scanner.crystals[:, 2]
    low, high = float(heights.min()), float(heights.max())
    ring = Ring(_RINGS, _DETECTORS, raw.scanner.radius, (high - low) / (_RINGS - 1))
    with tempfile.TemporaryDirectory() as scratch:
        prepare(raw, activity, ring, Path(scratch))
        start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        variables = os.environ | environment(program)
        done = subprocess.run(
            [program, "scatter.par"], cwd=scratch, env=variables, capture_output=True, text=True
        )
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start
        if done.returncode:
            raise SystemExit(f"STIR ended with {done.returncode}: {done.stderr[-1000:]}")
        values = np.fromfile(Path(scratch, "scatter.s"), "<f4")
    # STIR writes view by view. Its odd bins lie between the views, and are left out.
    values = values.reshape(ring.views, ring.rings, ring.bins).swapaxes(1, 2)
    values = values[:, ring.bins // 2 % 2 :: 2]
    # Its angle is minus ours, and half a turn reverses the radial axis.
    values = np.concatenate([values[:1], values[:0:-1, ::-1]])
    values = np.repeat(values[None, :, :, :, None, None], ring.rings, 4)
    return ScatterTable(values, ring.radius, low, high), seconds


def fitted(table: ScatterTable, scan: tp.Scan, depth: np.ndarray, margin: float) -> np.ndarray:
    """The counts in the scan's bins, scaled to the tails that begin ``margin`` mm from the body."""
    lines = scan.geometry
    level = ObliqueSinograms(lines.angles, lines.positions, 0 * lines.slopes, lines.heights)
    shape = table.on(level, scan.grid)[0] * scan.factors * np.exp(depth)
    bins = round(margin / np.diff(lines.positions).mean())
    tails = ~maximum_filter1d(depth > np.log(_TAILS_ACF), 2 * bins + 1, axis=1)
    net = scan.counts - (0 if scan.background is None else scan.background)
    measured, expected = (
        uniform_filter1d((x * tails).sum((0, 1)), 2 * _HALF_FILTER + 1, mode="constant")
        for x in (net, shape)
    )
    return shape * np.divide(measured, expected, np.zeros_like(expected), where=expected > 0)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.scatter.stir", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--stir", type=Path, help="its conda environment, if not on the PATH")
    options = parser.parse_args()
    program = shutil.which("simulate_scatter", path=options.stir and options.stir / "bin")
    if program is None:
        print("Skipped: STIR's simulate_scatter was not found. Name its environment as --stir.")
        return
    raw, events = acquisition_of(options.folder)
    events, truth = events._replace(tof=None), options.folder / "truth"
    table, stirs_seconds = simulated(raw, np.load(truth / "image.npy"), Path(program).resolve())
    scan, seconds = scan_of(raw, events)
    true = true_scatter(raw, events, np.load(truth / "kinds.npy"))
    depth = depths(scan.mu_map, scan.geometry, raw.scanner.radius)
    stirs = fitted(table, scan, depth, _MARGIN * Ring.of(raw.scanner.crystals).bin_size)
    row("estimate", "time", "total", "through the body", "its groups")
    row(*["---"] * 5)
    for name, estimate, cost in (
        ("torchpet, from the counts", scan.expected_scatter(), seconds),
        ("STIR, one simulation from the true activity", stirs, stirs_seconds),
    ):
        row(name, f"{cost:.1f} s", *error_cells(estimate, true, depth))


if __name__ == "__main__":
    main()
