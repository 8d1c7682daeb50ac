"""Measure a scan of clinical size: its gradient, its growth with the counts, and a whole run.

Each folder holds one scan of the same scanner, as ``events.npz`` and ``mu.nii.gz`` (in
1/mm). Give them from the shortest to the longest. The gradient is set beside its rivals on the
first. The growth is measured on the grid of the last. The whole run is of the last too, and is
scored if that has a ``truth/image.npy``.

Each measurement has a process of its own, and only ratios within one table mean anything.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import torchpet as tp
from experiments.speed import stir_osem
from experiments.speed.events import CHAINS, Cost, apart, gradient_of, peak, row, seconds
from experiments.speed.limits import BYTES_PER_VOXEL, bandwidth
from experiments.speed.scores import score
from torchpet.kernels.layout import plain_twins
from torchpet.kernels.lines_table import Box, sorted_steps

PARTS = ("gradient", "growth", "run", "stir")
_GRID = ("image_size", "pixel_size", "image_planes", "plane_spacing")
_TWINS_BINS = 200_000  # about as many as the plain twin holds in a gigabyte


def read(folder: Path, **options: Any) -> tp.Scan:
    mu = {"mu_map": folder / "mu.nii.gz", "mu_unit": "1/mm"}
    return tp.read_scan(folder / "events.npz", **mu, **options)


def gradient_seconds(scan: tp.Scan) -> float:
    gradient = gradient_of(scan)
    gradient()  # loads the kernels
    return seconds(gradient)


def list_seconds(folder: Path) -> float:
    return gradient_seconds(read(folder, binned=False))


def least_seconds(scan: tp.Scan) -> float:
    """The time in which the first-level cache could move the voxels that a gradient must touch.

    Each step of a transaxial line touches two columns of planes. The segments' work is left out.
    """
    planes, *plane = scan.grid.shape
    views = (own.lines() for _, own in scan.geometry.pieces())
    first, second = np.hstack([[x[:, :, 0, 0, 0, :2].reshape(-1, 2) for x in v] for v in views])
    table = sorted_steps(Box(tuple(plane)), scan.grid.spacing[1:], first, second, None)
    return int(table.ranges[:, 2].sum()) * 2 * planes * BYTES_PER_VOXEL / bandwidth(2**7)


def binned_twin_and_limit(folder: Path) -> tuple[float, float, float]:
    """The gradient's seconds, the twin's over the kernel's on some views, and the least seconds."""
    scan = read(folder, binned=True)
    some = scan.subset(0, int(np.clip(scan.counts.size // _TWINS_BINS, 1, scan.max_subsets)))
    kernel = gradient_seconds(some)
    with plain_twins():
        twin = gradient_seconds(some)
    return gradient_seconds(scan), twin / kernel, least_seconds(scan)


def gradients(folder: Path) -> None:
    binned, twin, least = apart(binned_twin_and_limit, folder)
    listed = apart(list_seconds, folder)
    row(f"A gradient of {folder.name}, {CHAINS} chains", "time", "over the binned kernel's")
    row(*["---"] * 3)
    row("binned kernel", f"{binned:.3g} s", "1")
    row("list kernel", f"{listed:.3g} s", f"{listed / binned:.3g}")
    row("plain twin, beside the kernel on some of the views", "", f"{twin:.3g}")
    row("this machine's limit", f"{least:.3g} s", f"{least / binned:.2g}")


def reading_and_gradient(folder: Path, grid: dict[str, Any]) -> tuple[float, float, Cost]:
    start = time.perf_counter()
    scan = read(folder, binned=True, **grid)
    reading = time.perf_counter() - start
    return scan.total_prompts(), reading, Cost(gradient_seconds(scan), peak())


def growth(folders: list[Path]) -> None:
    row("prompts", "reading", "a gradient", "peak memory")
    row(*["---"] * 4)
    with np.load(folders[-1] / "events.npz") as file:
        grid = {key: file[key].tolist() for key in _GRID if key in file}
    firsts: list[float] = []
    for folder in folders:
        prompts, reading, cost = apart(reading_and_gradient, folder, grid)
        figures = [prompts, reading, cost.seconds, cost.peak / 1e9]
        firsts = firsts or figures
        cells = zip(figures, firsts, ("", " s", " s", " GB"), strict=True)
        row(*(f"{x:.3g}{unit}, {x / first:.2f} of the first" for x, first, unit in cells))


def timed(command: list[str], folder: Path, **variables: str) -> Cost:
    """Run a command in ``folder``, and keep its output there."""
    start, log = time.perf_counter(), folder / f"{Path(command[0]).name}.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | variables, stdout=output, stderr=output
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        print(f"{command[0]} ended with {process.returncode}: {log.read_text()[-600:]}")
    return Cost(time.perf_counter() - start, 1024 * usage.ru_maxrss)


def whole_run(folder: Path, out: Path, overrides: list[str]) -> Cost:
    data = [f"data.path={folder / 'events.npz'}", f"data.mu_map={folder / 'mu.nii.gz'}"]
    settings = [*data, "data.mu_unit=1/mm", f"hydra.run.dir={out / 'run'}", *overrides]
    return timed([sys.executable, "-m", "torchpet", "run", *settings], out)


def stirs_run(folder: Path, program: Path) -> Cost:
    with tempfile.TemporaryDirectory() as scratch:
        parameters = apart(stir_osem.prepare, folder / "events.npz", Path(scratch))
        return timed(
            [str(program), parameters.name], Path(scratch), **stir_osem.environment(program)
        )


def runs(folder: Path, out: Path, options: argparse.Namespace) -> None:
    costs = {}
    if "stir" in options.parts:
        if program := shutil.which("OSMAPOSL", path=options.stir and options.stir / "bin"):
            name = f"STIR's OSEM, {stir_osem.ITERATIONS} iterations at span {stir_osem.SPAN}"
            costs[name] = stirs_run(folder, Path(program).resolve())
        else:
            print("STIR is skipped: its OSMAPOSL was not found. Name its environment as --stir.")
    if "run" in options.parts:
        costs["torchpet run, reading included"] = whole_run(folder, out, options.set)
    if costs:
        row(folder.name, "time", "over the first", "peak memory")
        row(*["---"] * 4)
    for name, cost in costs.items():
        ratio = cost.seconds / next(iter(costs.values())).seconds
        row(name, f"{cost.seconds:.0f} s", f"{ratio:.2f}", f"{cost.peak / 1e9:.1f} GB")


def truth_of(folder: Path) -> np.ndarray:
    """``truth/image.npy``, from Bq/mL to a run's unit: annihilations per mm³, decay corrected."""
    with np.load(folder / "events.npz") as file:
        per_becquerel = float(file["duration"] * file["branching_ratio"])
    return np.load(folder / "truth" / "image.npy").astype(float) * per_becquerel / 1000


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed.clinical", description=__doc__)
    add = parser.add_argument
    add("folders", type=Path, nargs="+", help="each with an events.npz and a mu.nii.gz")
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="what to measure")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="settings of the whole run")
    add("--out", type=Path, default=Path("runs/clinical"), help="where the whole run is kept")
    add("--stir", type=Path, help="STIR's conda environment, if its programs are not on the PATH")
    add("--run", type=Path, help="only score this finished run of the last folder's scan")
    add("--no-osem", action="store_true", help="score without tuning OSEM")
    options = parser.parse_args()
    folders, out = [folder.resolve() for folder in options.folders], options.out.resolve()
    if options.run:
        return score(options.run, truth_of(folders[-1]), not options.no_osem)
    if "gradient" in options.parts:
        gradients(folders[0])
        print()
    if "growth" in options.parts:
        growth(folders)
        print()
    if "run" in options.parts:
        out.mkdir(parents=True, exist_ok=True)
    runs(folders[-1], out, options)
    if "run" in options.parts and (folders[-1] / "truth").exists():
        print()
        score(out / "run", truth_of(folders[-1]), not options.no_osem)


if __name__ == "__main__":
    main()
