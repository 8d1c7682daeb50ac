"""The table of a run's regions: their figures, their names, and their units."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from torchpet.analysis.diagnostics import diagnose
from torchpet.analysis.lesions import USUAL_THRESHOLD, Threshold
from torchpet.analysis.regions import named
from torchpet.errors import InputWarning
from torchpet.io.csv_output import write_table
from torchpet.io.runs import Result
from torchpet.io.runs.label_files import TABLE
from torchpet.jobs.region_draws import Regions
from torchpet.jobs.region_warnings import judged


def region_table(regions: Regions, reference: np.ndarray | None = None) -> pd.DataFrame:
    """A row for every label and every group. Columns keep their places, so new ones go last."""
    result, further = regions.result, regions.draws(regions.figures)
    main = {name: further.pop(name) for name in ("mean", "total")}
    if reference is not None and reference.any():
        main["ratio"] = regions.draws(["mean"], reference)["mean"]
    verdicts = judged(regions, main, further)
    warn_of_threshold(regions, further["mtv"])

    def table_of(columns: dict[str, np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(columns, regions.measured).reindex(regions.listed)

    first = {key.removeprefix("mean_"): x for key, x in named("mean", main.pop("mean")).items()}
    ess, rhat = diagnose(regions.draws(["mean"])["mean"])
    if not regions.are_known:  # a region of air alone is 0 by definition, and no chain is stuck
        sampled = regions.fractions @ result.support.ravel() > 0
        ess, rhat = np.where(sampled, ess, np.nan), np.where(sampled, rhat, np.nan)
    sizes = regions.sizes if regions.are_known else regions.sizes.astype(np.int64)
    parts = [table_of(first | {"ess": ess, "rhat": rhat, "pixels": sizes}).fillna({"pixels": 0})]
    parts += [*(table_of(named(*figure)) for figure in main.items()), verdicts["warning"]]
    if "peak" in further:
        parts.append(table_of(named("peak", further.pop("peak"))))
    table = with_names(pd.concat(parts, axis=1), regions)
    table = table.assign(unit=regions.unit("mean"), total_unit=regions.unit("total"))
    table = pd.concat([table, *(table_of(named(*figure)) for figure in further.items())], axis=1)
    table = table.assign(
        volume_unit=regions.unit("volume"),
        tlg_unit=regions.unit("tlg"),
        mtv_threshold=regions.threshold.words(regions.unit("mean")),
        converged=verdicts["converged"],
    )
    return with_labels(table, regions)


def warn_of_threshold(regions: Regions, volumes: np.ndarray) -> None:
    """If an absolute threshold looks like a percentage, or a fraction, of the maximum."""
    threshold, unit = regions.threshold, regions.unit("mean")
    if threshold.is_relative:
        return
    if not volumes.any():
        problem = f"No region reaches the threshold of {threshold.words(unit)}."
    elif threshold.value < 1 < regions.result.mean.max():
        problem = f"The metabolic volume's threshold is taken as {threshold.words(unit)}."
    else:
        return
    words = f"{problem} For a percentage of the maximum, write it as in 40%."
    warnings.warn(words, InputWarning, stacklevel=4)


def with_names(table: pd.DataFrame, regions: Regions) -> pd.DataFrame:
    """A table of the listed regions, with any names at its end."""
    if not (regions.names or regions.groups):
        return table
    keys = regions.listed
    return table.assign(name=[k if isinstance(k, str) else regions.names.get(k, "") for k in keys])


def with_labels(table: pd.DataFrame, regions: Regions) -> pd.DataFrame:
    """The same with the label as its first column. A group has none, but has ``members``."""
    table, labels = table.reset_index(drop=True), regions.labels.listed
    if not regions.groups:
        table.insert(0, "label", labels)
        return table
    table.insert(0, "label", pd.Series(labels, dtype="Int64"))
    members = [" ".join(map(str, group)) for group in regions.groups.values()]
    return table.assign(members=[""] * len(labels) + members)


def save_table(path: Path, table: pd.DataFrame) -> None:
    """As CSV, with an empty cell for a figure that there is none of."""
    rows = table.itertuples(index=False)
    write_table(path, list(table), ([None if pd.isna(x) else x for x in row] for row in rows))


def write_regions(result: Result) -> None:
    """Write ``regions.csv`` into the folder of a run that has labels."""
    if (labels := result.labels) is not None:
        regions = Regions(result, labels.names, labels.groups, Threshold.of(USUAL_THRESHOLD))
        save_table(result.folder / TABLE, region_table(regions))
