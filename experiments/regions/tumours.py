"""Do the intervals of a tumour's mean, maximum, peak and metabolic volume hold?

    python -m experiments.regions.tumours OUT [FOLDER ...] [--contrast] [--only PATTERN ...]
        [--draws N] [--unlabelled] [--quick]

A FOLDER holds scans or patients' images: see ``tumour_cases.catalogue``. Cases that are already
in OUT are skipped, and the tables cover all that it holds.
"""

import argparse
import json
import math
import warnings
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

import torchpet as tp
from experiments.regions.scanner import block_mean
from experiments.regions.tumour_cases import FWHM, Case, catalogue, disc
from torchpet.analysis.lesions import USUAL_THRESHOLD, Lesions, Threshold

FIGURES = ("mean", "max", "peak", "mtv")
_PEAK_RADIUS = (3000 / (4 * math.pi)) ** (1 / 3)  # mm, of a sphere of 1 mL

Record = dict[str, Any]


def true_figures(case: Case) -> dict[str, float]:
    """All but the mean are of the true image on the scan's grid, as ``regions`` defines them.

    The maximum and the metabolic volume come from the product's own measure, given the truth.
    So the study tests their intervals, and not how that measure treats the pixels on an outline.
    """
    truth, grid = case.scan.truth, case.scan.grid
    fraction = block_mean(case.labels == 1, grid.shape)
    inside = _tumour_pixels(case)
    counts = [2 * math.ceil(_PEAK_RADIUS / size) + 1 for size in grid.spacing]
    axes = [
        (np.arange(15 * n) - (15 * n - 1) / 2) * size / 15
        for n, size in zip(counts, grid.spacing, strict=True)
    ]
    squares = sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij", sparse=True))
    sphere = block_mean(squares <= _PEAK_RADIUS**2, tuple(counts))
    sums = [ndimage.convolve(x, sphere, mode="constant") for x in (truth, np.ones_like(truth))]
    fractions, members = sparse.csr_array(fraction.reshape(1, -1)), np.ones((1, 1), bool)
    measure = Lesions(grid, fractions, members, Threshold.of(USUAL_THRESHOLD))
    largest, metabolic, _ = measure(truth, np.array([case.mean]))[:, 0].tolist()
    volume = float(fraction.sum()) * math.prod(size / 10 for size in grid.spacing)  # mL, or cm²
    peak = float((sums[0] / sums[1])[inside].max())
    return {"mean": case.mean, "max": largest, "peak": peak, "mtv": metabolic * volume}


def _tumour_pixels(case: Case) -> np.ndarray:
    return block_mean(case.labels == 1, case.scan.grid.shape) >= 0.5


def _reconstructed(case: Case, engine: tp.Engine, anatomy: tp.Anatomy | None) -> tp.Result:
    scan = replace(case.scan, truth=None)
    return tp.reconstruct(scan, operator=tp.Radon(FWHM), anatomy=anatomy, engine=engine)


def _pixel_coverage(case: Case, result: tp.Result) -> float:
    held = (result.hpdi_low <= case.scan.truth) & (case.scan.truth <= result.hpdi_high)
    return float(held[_tumour_pixels(case)].mean())


def with_labels(case: Case, engine: tp.Engine) -> Record:
    """Each figure's truth, estimate and interval. A refusal is recorded, and counts as a miss."""
    try:
        result = _reconstructed(case, engine, tp.Anatomy(labels=case.labels))
    except tp.InputError as error:
        return {"refused": str(error)}
    with warnings.catch_warnings(action="ignore", category=tp.InputWarning):
        row = tp.regions(result).set_index("label").loc[1]
    record = {key: result.summary[key] for key in ("seconds", "converged", "ess_min")}
    for figure, truth in true_figures(case).items():
        prefix = "" if figure == "mean" else f"{figure}_"
        if figure in row:
            columns = figure, *(prefix + name for name in ("sd", "hpdi_low", "hpdi_high"))
            values = [truth, *(float(row[column]) for column in columns)]
            record[figure] = dict(zip(("truth", "is", "sd", "low", "high"), values, strict=True))
    return record | {"pixels": _pixel_coverage(case, result)}


def without_labels(case: Case, engine: tp.Engine) -> Record:
    return {"pixels, no labels": _pixel_coverage(case, _reconstructed(case, engine, None))}


def _holds(figure: dict[str, float] | None) -> bool:
    """Allows for float32's rounding, since a volume's interval may end on the truth itself."""
    if figure is None:
        return False
    return figure["low"] * (1 - 1e-6) <= figure["truth"] <= figure["high"] * (1 + 1e-6)


def _error(figure: dict[str, float]) -> float:
    return figure["is"] / figure["truth"] - 1


def _cells(record: Record) -> dict[str, str]:
    cells = {}
    for name in FIGURES:
        if figure := record.get(name):
            verdict = "holds" if _holds(figure) else "MISS"
            cells[name] = f"{_error(figure):+.1%} ±{figure['sd'] / figure['truth']:.1%} {verdict}"
    styles = {"pixels": ".0%", "pixels, no labels": ".0%", "converged": "", "ess_min": ".0f"}
    styles |= {"seconds": ".0f", "refused": ".40"}
    return cells | {key: f"{record[key]:{style}}" for key, style in styles.items() if key in record}


def tables(records: dict[str, Record]) -> str:
    """A row for each case, with each figure's error and sd over its truth, and then the sums."""
    rows = pd.DataFrame([_cells(record) for record in records.values()], list(records))
    lines = [rows.fillna("-").to_string(), ""]
    for name in FIGURES:
        figures = [record.get(name) for record in records.values()]
        if errors := [_error(figure) for figure in figures if figure]:
            lines.append(
                f"{name}: {sum(map(_holds, figures))} of {len(figures)} hold; median error "
                f"{np.median(np.abs(errors)):.1%}, and {np.median(errors):+.1%} with its sign"
            )
    pixels = pd.DataFrame(records.values()).filter(like="pixels").dropna(axis=0)
    lines += [f"{key}: {values.mean():.1%} hold" for key, values in pixels.items()]
    if pixels.shape[1] == 2:
        loss = 100 * (pixels["pixels, no labels"] - pixels["pixels"])
        lines.append(
            f"The labels lower the pixel coverage by over 5 points in {(loss > 5).sum()} of "
            f"{len(loss)}, and by {loss.max():.0f} at most."
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER")
    parser.add_argument("--contrast", action="store_true", help="add three cases of high contrast")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of names, such as 2d*sharp")
    parser.add_argument("--draws", type=int, help="for each chain; by default, until converged")
    parser.add_argument("--warmup", type=int)
    parser.add_argument("--unlabelled", action="store_true", help="also run with no labels")
    parser.add_argument("--quick", action="store_true", help="one tiny case, to try the code")
    arguments = parser.parse_args()
    try:
        cases = catalogue(arguments.folders, arguments.contrast)
    except ValueError as error:
        parser.error(str(error))
    engine = tp.Engine(warmup=arguments.warmup, draws=arguments.draws)
    if arguments.quick:
        cases, engine = {"quick": partial(disc, tp.Grid((16, 16), 4.0))}, tp.Engine(4, 6, 6)
    chosen = [name for name in cases if any(fnmatch(name, f"*{x}*") for x in arguments.only)]
    if cases and not chosen:
        parser.error(f"--only matches none of {', '.join(cases)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        file = arguments.out / f"{name}.json"
        record = before = json.loads(file.read_text()) if file.exists() else {}
        record = record or with_labels(cases[name](), engine)
        if arguments.unlabelled and "pixels, no labels" not in record:
            record = record | without_labels(cases[name](), engine)
        if record != before:
            file.with_suffix(".partial").write_text(json.dumps(record))
            file.with_suffix(".partial").replace(file)
            print(name, _cells(record), flush=True)
    files = sorted(arguments.out.glob("*.json"))
    if not files:
        parser.error("give a folder of cases, or --contrast")
    print(tables({file.stem: json.loads(file.read_text()) for file in files}))


if __name__ == "__main__":
    main()
