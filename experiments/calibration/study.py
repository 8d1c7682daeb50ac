"""Is the default's image better than its rivals', and do its intervals hold the truth?

    python -m experiments.calibration.study runs/calibration

Scans that are already scored in the folder are skipped, so the study can be stopped and go on.
"""

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchpet as tp
from experiments.calibration.rivals import best_relative_difference
from experiments.calibration.scores import MASSES, score, table
from torchpet.analysis.diagnostics import hpdi
from torchpet.analysis.maps import in_object
from torchpet.simulation.phantoms import PHANTOMS, phantom_labels

NAMES = ("brain", "smooth_brain", "body", "thorax", "rods")
COUNTS = (30_000, 150_000, 600_000, 3_000_000)
_SQUARE = 8
_LESIONS = ("lesion", "nodule", "node", "10 mm sphere", "13 mm sphere", "17 mm sphere")


def designs() -> list[dict[str, Any]]:
    """Each phantom at each count level, every other one with background and attenuation."""
    return [
        {
            "phantom": name,
            "counts": counts,
            "background_fraction": 0.3 * ((i + j) % 2),
            "attenuation": bool((i + j) % 2),
            "variant": 1 + j,
            "seed": 4 * i + j,
        }
        for j, counts in enumerate(COUNTS)
        for i, name in enumerate(NAMES)
    ]


def score_further(scan: tp.Scan, result: tp.Result) -> dict[str, Any]:
    """The gain over the relative-difference prior, and false findings in the truth."""
    gain = result.summary["psnr"] - best_relative_difference(scan, scan.truth)
    return {"over RDP": gain, "findings": len(tp.check(result, scan.truth).findings)}


def regions_of(design: dict[str, Any], truth: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Each region's kind and index: the phantom's own, and a lattice of squares in the object."""
    labels = phantom_labels(design["phantom"], len(truth), variant=design["variant"])
    for label in np.unique(labels[labels > 0]):
        lesion = PHANTOMS[design["phantom"]].regions[label - 1].endswith(_LESIONS)
        yield "small hot lesions, outlined" if lesion else "organs, outlined", labels == label
    for row, column in itertools.product(range(0, len(truth), _SQUARE), repeat=2):
        square = np.zeros(truth.shape, bool)
        square[row : row + _SQUARE, column : column + _SQUARE] = True
        if (in_object(truth)[square]).mean() > 0.5:
            yield f"squares of {_SQUARE} x {_SQUARE} pixels", square


def score_regions(design: dict[str, Any], result: tp.Result) -> list[dict[str, Any]]:
    truth, rows = result.scan.truth, []
    for kind, where in regions_of(design, truth):
        true, means = float(truth[where].mean()), result.draws[:, :, where].mean(-1, keepdims=True)
        row = {"kind": kind, "error": float(means.mean()) / max(true, 1e-9) - 1}
        for mass in MASSES:
            low, high = hpdi(means, mass / 100)
            row[str(mass)] = bool(low[0] <= true <= high[0])
        rows.append(row)
    return rows


def tables(rows: list[dict[str, Any]]) -> str:
    ordered = sorted(rows, key=lambda row: (row["phantom"], row["counts"]))
    lines = [table({f"{row['phantom']}, {row['counts']:,}": row for row in ordered})]
    regions = pd.DataFrame([region for row in rows for region in row["regions"]])
    lines += ["", "| region means | number | median size of error | 50% | 80% | 95% |"]
    lines.append("|---" * 6 + "|")
    for kind, group in regions.groupby("kind"):
        held = " | ".join(f"{100 * group[str(mass)].mean():.0f}" for mass in MASSES)
        lines.append(f"| {kind} | {len(group)} | {group.error.abs().median():.0%} | {held} |")
    lines += ["", f"{sum(row['findings'] > 0 for row in rows)} truths had a finding."]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="two tiny scans, to try the code")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    size = {"image_size": 32, "views": 16} if arguments.quick else {}
    rows = []
    for design in designs()[: 2 if arguments.quick else None]:
        file = arguments.folder / f"{design['phantom']}-{design['counts']}.json"
        if not file.exists():
            scan = tp.simulate(**design, **size)
            result = tp.reconstruct(scan)
            row = design | score(scan, result) | score_further(scan, result)
            row["regions"] = score_regions(design, result)
            file.write_text(json.dumps(row))
        rows.append(json.loads(file.read_text()))
    print(tables(rows))


if __name__ == "__main__":
    main()
