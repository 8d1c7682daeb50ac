"""How good a run's image and its intervals are, given the truth."""

from typing import Any

import numpy as np
import pandas as pd

import torchpet as tp
from experiments.calibration.rivals import best_mlem
from torchpet.analysis.diagnostics import hpdi
from torchpet.analysis.maps import in_object

MASSES = (50, 80, 95)


def crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 for each column of ``(draw, pixel)``."""
    count = len(draws)
    spread = (2 * np.arange(count) - count + 1) @ np.sort(draws, 0) / count**2
    return np.abs(draws - truth).mean(0) - spread


def score(scan: tp.Scan, result: tp.Result) -> dict[str, Any]:
    """PSNR beside the best MLEM's; and in the object, the CRPS over the mean, and the coverage."""
    inside = in_object(scan.truth)
    draws, truth = result.draws[:, :, inside], scan.truth[inside]
    row = {key: result.summary[key] for key in ("converged", "psnr", "seconds")}
    row["over MLEM"] = row["psnr"] - best_mlem(scan, scan.truth)
    row["CRPS"] = 100 * float(crps(np.concatenate(draws), truth).mean() / truth.mean())
    for mass in MASSES:
        low, high = hpdi(draws, mass / 100)
        row[f"{mass}%"] = 100 * float(np.mean((low <= truth) & (truth <= high)))
    return row


def table(rows: dict[str, dict[str, Any]]) -> str:
    """A row for each scan, and their mean."""
    scans = pd.DataFrame(rows).T
    styles = {"psnr": ".2f", "over MLEM": "+.2f", "over RDP": "+.2f", "CRPS": ".1f"}
    styles = {k: style for k, style in styles.items() if k in scans}
    styles |= {f"{mass}%": ".1f" for mass in MASSES}
    numbers = scans[list(styles)].astype(float)
    lines = ["| scan | " + " | ".join(styles).replace("psnr", "PSNR") + " |"]
    lines.append("|---" * (1 + len(styles)) + "|")
    for name, row in [*numbers.iterrows(), ("**mean**", numbers.mean())]:
        lines.append(f"| {name} | " + " | ".join(f"{row[k]:{s}}" for k, s in styles.items()) + " |")
    return "\n".join([*lines, "", f"Of {len(scans)} runs, {scans.converged.sum()} converged."])
