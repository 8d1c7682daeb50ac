"""The runs of a sweep as one table."""

import os
import re
import warnings
from pathlib import Path

import pandas as pd

from torchpet.errors import InputError, InputWarning
from torchpet.io.runs import read_record
from torchpet.io.runs.versions import versions_of, without_provenance
from torchpet.reporting.settings import flatten


def tabulate(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each finished run under ``folder``, indexed by its path from there.

    The settings that differ between runs come first, by config key, and then the summary, with
    dotted names such as ``hyperparameters.tv_weight``. Nothing that a run names is imported.
    """
    root = Path(folder).expanduser()
    begun = sorted((file.parent for file in root.rglob("settings.json")), key=_in_order)
    begun = [run for run in begun if not run.name.startswith(".")]
    runs = [run for run in begun if (run / "summary.json").exists()]
    if not runs:
        raise InputError(f"{folder} holds no finished run. Give the folder of a sweep.")
    if unfinished := [str(run) for run in begun if run not in runs]:
        warnings.warn(f"Left out as unfinished: {', '.join(unfinished)}", InputWarning, 2)
    records = [read_record(run / "settings.json") for run in runs]
    settings = pd.DataFrame([flatten(without_provenance(record)) for record in records])
    records = [read_record(run / "summary.json") for run in runs]
    summaries = pd.json_normalize([record | versions_of(record) for record in records])
    varied = settings.loc[:, lambda table: table.nunique(dropna=False) > 1]
    table = pd.concat([varied, summaries.filter(regex="^(?!format_version|fingerprint)")], axis=1)
    return table.set_axis(pd.Index([str(run.relative_to(root)) for run in runs], name="run"))


def _in_order(run: Path) -> str:
    """Sorts job 10 after job 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(run))
