"""Run the first release and today's code in turns, and print their times, memory and ratios.

It needs an idle machine. What is measured already in the folder is not measured again: delete a
run's JSON file to repeat it. `stack64` has the counts of `stack8` in each plane.
"""

import argparse
import io
import json
import multiprocessing
import shlex
import subprocess
import tarfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from experiments.speed.cases import BRIEF, TINY, Case, built_in, write_labels
from experiments.speed.commands import Figures, Refused, timed_run

RELEASE = "79634a3"
TODAY = Path(__file__).resolve().parents[2]
PHASES = ("start_up", "learning", "warm_up", "sampling", "diagnostics", "writing")

Runs = dict[str, list[Figures]]  # of one case, by tree


def checked_out(folder: Path) -> Path:
    tree = folder / RELEASE
    if not tree.exists():
        archive = subprocess.check_output(["git", "-C", TODAY, "archive", RELEASE])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "partial", filter="data")
        (folder / "partial").rename(tree)
    return tree


def measure(name: str, case: Case, trees: dict[str, Path], options: argparse.Namespace) -> Runs:
    """Each turn has a seed of its own. A tiny run first keeps compiling out of the times."""
    tiny = (*case.overrides, *(TINY if case.simulated else ()), *BRIEF)
    runs: Runs = {side: [] for side in trees if side == "today" or case.released}
    compiled = set(runs) if options.quick or not case.simulated else set()
    for turn in range(options.turns):
        for side in list(runs)[:: -1 if turn % 2 else 1]:
            file = options.folder / f"{name}-{side}-{turn}.json"
            if not file.exists():
                overrides = (f"seed={turn}", *(tiny if options.quick else case.overrides))
                try:
                    if side not in compiled:
                        timed_run(trees[side], options.folder / "compiling", tiny)
                        compiled.add(side)
                    figures = timed_run(trees[side], file.with_suffix(""), overrides, case.busy)
                except Refused:
                    if side == "today":
                        raise
                    del runs[side]  # its log says why
                    continue
                file.write_text(json.dumps(figures))
            runs[side].append(json.loads(file.read_text()))
    return runs


def middle(runs: Sequence[Figures], key: str) -> float:
    return median(run[key] for run in runs)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def described(runs: Sequence[Figures]) -> str:
    walls = [run["wall"] for run in runs]
    words = f"{median(walls):.1f} s" + f" ({min(walls):.1f} to {max(walls):.1f})" * (len(runs) > 1)
    words += f", {middle(runs, 'peak_mb'):,.0f} MB"
    words += f", {middle(runs, 'gradient_evaluations'):,.0f} gradients"
    failed = sum(not run["converged"] for run in runs)
    return words + f", {failed} NOT CONVERGED" * bool(failed)


def ratios(ours: Sequence[Figures], theirs: Sequence[Figures], by: float = 1) -> list[str]:
    return [f"{middle(ours, key) / middle(theirs, key) / by:.2f}" for key in ("wall", "peak_mb")]


def details(found: dict[str, Runs]) -> None:
    head("today, seconds", *(phase.replace("_", "-") for phase in PHASES))
    for name, runs in found.items():
        phases = [run["phases"] for run in runs["today"]]
        row(name, *(f"{middle(phases, phase):.1f}" for phase in PHASES))
    pairs = [
        (label, found[a], found[b], by)
        for label, a, b, by in (
            ("64 planes / 8 planes, for each voxel", "stack64", "stack8", 8),
            ("beside a busy program / alone", "busy", "plane", 1),
        )
        if a in found and b in found
    ]
    if pairs:
        head("ratio", "code", "time", "memory")
    for label, ours, theirs, by in pairs:
        for side in sorted(ours.keys() & theirs.keys()):
            row(label, side, *ratios(ours[side], theirs[side], by))


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.speed.release", description=__doc__)
    add, names = parser.add_argument, list(built_in(Path()))
    add("folder", type=lambda path: Path(path).resolve())
    add(
        "--cases",
        nargs="*",
        choices=names,
        help="by default all, unless --scans or --case is given",
    )
    add("--scans", nargs="+", type=Path, default=[], help="scan files to time")
    add("--case", nargs=2, action="append", default=[], metavar=("NAME", "'KEY=VALUE ...'"))
    add("--release", type=Path, help="a checkout of the release; by default git archive makes one")
    add("--today-only", action="store_true", help="leave the release out")
    add("--turns", type=int, default=3, help="runs of each case by each code; medians are given")
    add("--quick", action="store_true", help="one turn at a tiny size, to try the benchmark")
    options = parser.parse_args()
    if options.turns < 1:
        parser.error("--turns must be at least 1")
    if options.cases is None:
        options.cases = [] if options.scans or options.case else names
    if options.quick:
        options.folder, options.turns = options.folder / "quick", 1
    return options


def main() -> None:
    options = arguments()
    options.folder.mkdir(parents=True, exist_ok=True)
    trees = {"today": TODAY}
    if not options.today_only:
        trees = {"release": (options.release or checked_out(options.folder)).resolve()} | trees
        if not (trees["release"] / "torchpet").is_dir():
            raise SystemExit(f"{trees['release']} holds no torchpet.")
    cases = {name: built_in(options.folder)[name] for name in options.cases}
    for scan in options.scans:
        cases[f"{scan.resolve().parent.name}_{scan.name}"] = Case((f"data.path={scan}",))
    cases |= {name: Case(tuple(shlex.split(words))) for name, words in options.case}
    if "labels" in options.cases:  # apart, since a child's peak memory starts at its parent's
        given = (options.folder, 16 if options.quick else 128)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write_labels, given)

    found = {}
    head("case", "release", "today", "time, release / today", "memory, release / today")
    for name, case in cases.items():
        runs = found[name] = measure(name, case, trees, options)
        if old := runs.get("release"):
            row(name, described(old), described(runs["today"]), *ratios(old, runs["today"]))
        else:
            row(name, "", described(runs["today"]), "", "")
    details(found)


if __name__ == "__main__":
    main()
