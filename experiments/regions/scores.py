"""From the runs' records to the study's tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from experiments.regions.objects import REFERENCE
from experiments.regions.rivals import RIVALS
from torchpet.analysis.diagnostics import hpdi

Record = dict[str, Any]
_ESTIMATES = ("truth", "draws", *RIVALS)
_SCORES = ("regions", "95% intervals hold", "spread of error / sd", "median error", *RIVALS)


def score(draws: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """For ``(draw, region)``: whether the interval holds, the relative error, and error over sd."""
    low, high = hpdi(np.ascontiguousarray(draws[None]))
    error = draws.mean(axis=0) - truth
    held = (low <= truth) & (truth <= high)
    return {"held": held, "error": error / truth, "z": error / draws.std(axis=0)}


def _of(record: Record, labels: Any) -> dict[str, np.ndarray]:
    index = np.searchsorted(record["labels"], labels)
    return {key: np.array(record[key])[..., index] for key in _ESTIMATES}


def _quantities(record: Record, before: Record | None) -> Iterator[tuple[str, dict[str, Any]]]:
    """The means, their ratios to the reference, and their ratios to the first visit's."""
    yield "means", _of(record, record["labels"])
    others = _of(record, np.setdiff1d(record["labels"], REFERENCE))
    reference = _of(record, [REFERENCE])
    yield "ratios", {key: others[key] / reference[key] for key in _ESTIMATES}
    if before is not None:
        shared = np.intersect1d(before["labels"], record["labels"])
        first, second = _of(before, shared), _of(record, shared)
        count = min(len(first["draws"]), len(second["draws"]))
        first["draws"], second["draws"] = first["draws"][:count], second["draws"][::-1][:count]
        yield "changes", {key: second[key] / first[key] for key in _ESTIMATES}


def scored(records: list[Record]) -> pd.DataFrame:
    """A row for each quantity of each region in each run."""
    firsts = {(r["condition"], r["subject"]): r for r in records if r["visit"] == 0}
    frames = []
    for record in records:
        before = firsts.get((record["condition"], record["subject"])) if record["visit"] else None
        about = {key: record[key] for key in ("condition", "subject")}
        for quantity, values in _quantities(record, before):
            rivals = {rival: values[rival] / values["truth"] - 1 for rival in RIVALS}
            ours = score(values["draws"], values["truth"])
            frames.append(pd.DataFrame(about | {"quantity": quantity} | ours | rivals))
    return pd.concat(frames)


def _cells(rows: pd.DataFrame) -> list[str]:
    errors = [f"{rows[key].abs().median():.1%}" for key in ("error", *RIVALS)]
    return [str(len(rows)), f"{rows.held.mean():.1%}", f"{rows.z.std():.2f}", *errors]


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def tables(records: list[Record]) -> str:
    """The scores by condition and quantity, then those of the means by subject."""
    rows, runs = scored(records), pd.DataFrame(records)
    groups = rows.groupby(["condition", "quantity"], sort=False)
    overall = [[*key, *_cells(group)] for key, group in groups]
    means = rows[rows.quantity == "means"].groupby(["condition", "subject"])
    each = []
    for key, own in runs.groupby(["condition", "subject"], sort=False):
        cost = f"{np.median(np.concatenate([*own.region_ess])):.0f}", f"{own.seconds.mean():.0f}"
        each.append([*key, *_cells(means.get_group(key)), *cost])
    return "\n\n".join(
        [
            _table(["condition", "quantity", *_SCORES], overall),
            _table(["condition", "subject", *_SCORES, "median ESS", "seconds"], each),
            "The rivals' columns are their median errors. A change is the second scan's mean over "
            "the first's.",
        ]
    )
