"""With outlines in the model, do the intervals of region means, ratios and changes hold?

    python -m experiments.regions runs/regions [--only CONDITION ...] [--part I/N] [--quick]

Runs that are already in the folder are skipped, so the study can be stopped and go on. The tables
cover all that the folder holds.
"""

import argparse
import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchpet as tp
from experiments.regions.objects import Subject, displaced, in_view
from experiments.regions.rivals import rival_means
from experiments.regions.scanner import scan_of, true_means
from experiments.regions.scores import Record, tables
from torchpet.analysis.diagnostics import diagnose

CONDITIONS = ("exact", "sloppy", "resolution")
_PLANE, _VOLUME = (64, 64), (8, 32, 32)
_PLANE_SPACING = 3.0
_KEPT_DRAWS = 2000
_UNSEEN = 1  # the model was developed on the subjects that an offset of 0 gives


class Design(NamedTuple):
    """A subject that is scanned twice. Lengths are in mm."""

    kind: str
    shape: tuple[int, ...]
    pixel_size: float
    fwhm: float
    counts: int
    background: float
    shift: float = 0.0  # in `sloppy`, the outlines' error in pixels; 0 leaves the subject out
    misstated: float = 0.0  # in `resolution`, the stated width over the true one; the same

    @property
    def name(self) -> str:
        return f"{self.kind}-{len(self.shape)}d-{self.counts}"

    def takes(self, condition: str) -> bool:
        return bool({"exact": True, "sloppy": self.shift, "resolution": self.misstated}[condition])

    def subject(self) -> Subject:
        grid = tp.Grid(self.shape, self.pixel_size, _PLANE_SPACING)
        return Subject(self.kind, grid, seed=self.counts + _UNSEEN)


DESIGNS = (
    Design("head", _PLANE, 3.0, 5.0, 100_000, 0.2),
    Design("abdomen", _PLANE, 4.0, 6.0, 60_000, 0.3),
    Design("torso", _PLANE, 4.0, 5.5, 200_000, 0.4, misstated=1.2),
    Design("head", _PLANE, 2.8, 4.5, 600_000, 0.3, shift=0.5, misstated=0.8),
    Design("abdomen", _PLANE, 3.8, 5.5, 400_000, 0.4, shift=0.75),
    Design("torso", _PLANE, 3.5, 5.0, 1_000_000, 0.3, shift=1.0),
    Design("head", _PLANE, 2.5, 4.0, 3_000_000, 0.25),
    Design("abdomen", _PLANE, 3.5, 5.0, 2_000_000, 0.35, misstated=1.2),
    Design("head", _VOLUME, 3.5, 5.0, 1_500_000, 0.25),
    Design("torso", _VOLUME, 4.0, 6.0, 800_000, 0.35, shift=0.5),
)
QUICK = (Design("torso", (16, 16), 8.0, 12.0, 60_000, 0.3, shift=0.5, misstated=1.2),)


def run(design: Design, condition: str, visit: int, engine: tp.Engine, views: int) -> Record:
    """One scan's draws of the region means, beside the truth and the rivals' estimates.

    In ``sloppy`` each visit has outlines of its own. In ``resolution`` both share the mistake.
    """
    subject = design.subject()
    scan = scan_of(subject, visit, design.fwhm, design.counts, design.background, views)
    labels, error, fwhm, fwhm_sd = in_view(subject.labels), 0.0, design.fwhm, 0.0
    if condition == "sloppy":
        error = design.shift * design.pixel_size
        labels = displaced(labels, scan.grid, error, np.random.default_rng([visit, design.counts]))
    if condition == "resolution":
        fwhm, fwhm_sd = design.misstated * design.fwhm, 0.2 * design.fwhm
    anatomy = tp.Anatomy(labels=labels, error=error)
    result = tp.reconstruct(
        scan, operator=tp.Radon(fwhm, fwhm_sd), anatomy=anatomy, engine=engine, seed=visit
    )
    present = np.unique(labels[labels != 0])
    draws = result.unknowns["region_mean"].reshape(-1, len(present))
    arrays = {
        "labels": present,
        "truth": true_means(subject, visit, present),
        "draws": np.random.default_rng(visit).permutation(draws)[:_KEPT_DRAWS],
        **rival_means(scan, labels, in_view(subject.mu) > 0, fwhm),
    }
    record = {"condition": condition, "subject": design.name, "visit": visit}
    record |= {key: result.summary[key] for key in ("seconds", "ess_min")}
    record["region_ess"] = diagnose(result.unknowns["region_mean"])[0].tolist()
    return record | {key: values.tolist() for key, values in arrays.items()}


def _part(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"give I/N with I from 1 to N, such as 1/2; got {text}")
    return slice(int(match[1]) - 1, None, int(match[2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CONDITIONS, default=CONDITIONS)
    parser.add_argument("--part", type=_part, default="1/1", help="every Nth run, from the Ith")
    parser.add_argument("--quick", action="store_true", help="one tiny pair, to try the code")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    designs, views, engine = DESIGNS, 48, tp.Engine(warmup=30, draws=40)
    if arguments.quick:
        designs, views, engine = QUICK, 12, tp.Engine(warmup=10, draws=10)
    runs = {
        arguments.folder / f"{condition}-{design.name}-{visit}.json": (design, condition, visit)
        for condition in CONDITIONS
        for design in designs
        for visit in (0, 1)
        if design.takes(condition)
    }
    chosen = [file for file, (_, condition, _) in runs.items() if condition in arguments.only]
    for file in chosen[arguments.part]:
        if not file.exists():
            partial = file.with_suffix(".partial")
            partial.write_text(json.dumps(run(*runs[file], engine, views)))
            partial.replace(file)
    if records := [json.loads(file.read_text()) for file in runs if file.exists()]:
        print(tables(records))


if __name__ == "__main__":
    main()
