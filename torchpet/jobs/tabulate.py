"""The runs of a sweep, or their regions, as one table."""

import inspect
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from torchpet.errors import InputError, InputWarning
from torchpet.io.runs import read_record
from torchpet.io.runs.sweeps import Job, plans_under, typed_values
from torchpet.io.runs.versions import versions_of, without_provenance
from torchpet.jobs.inputs import destination
from torchpet.jobs.region_table import save_table
from torchpet.jobs.regions import regions as regions_of
from torchpet.reporting.settings import flatten

_UNFINISHED = "unfinished"
_NO_RUN = "failed before it stored anything, or never started"


def tabulate(
    folder: str | os.PathLike[str],
    *,
    regions: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each finished run under ``folder``, indexed by its path from there.

    The settings that differ between runs come first, by config key, and then the summary, with
    dotted names such as ``hyperparameters.tv_weight``. Nothing that a run names is imported.

    With ``regions=True`` there is a row for each region of each run. Its columns are ``run``, the
    keys that the sweep varied, the other settings that differ, ``run_converged``, and then those
    of ``torchpet.regions``, which is given the ``options``, such as ``reference``.

    A warning names each run or job that gives no row, and ``attrs["left_out"]`` has the reasons.
    The table goes to ``out`` as CSV if that is given.
    """
    inspect.signature(regions_of).bind(folder, **options)
    if options and not regions:
        raise InputError(
            f"{', '.join(options)} is for the table of regions. Add --regions, or regions=True."
        )
    root = Path(folder).expanduser()
    begun = sorted((file.parent for file in root.rglob("settings.json")), key=_in_order)
    begun = [run for run in begun if not run.name.startswith(".")]
    runs = {str(run.relative_to(root)): run for run in begun if (run / "summary.json").exists()}
    if not runs:
        raise InputError(f"{folder} holds no finished run. Give the folder of a sweep.")
    path = None if out is None else _outside_runs(out, begun)
    planned = plans_under(root)
    left_out = {str(run): _UNFINISHED for run in begun if run not in runs.values()}
    for sweep, jobs in planned.items():
        left_out |= dict.fromkeys(_missing(sweep, jobs, begun), _NO_RUN)

    records = [read_record(run / "settings.json") for run in runs.values()]
    index = pd.Index(list(runs), name="run")
    settings = pd.DataFrame([flatten(without_provenance(record)) for record in records], index)
    varied = settings.loc[:, lambda table: table.nunique(dropna=False) > 1]
    records = [read_record(run / "summary.json") for run in runs.values()]
    summaries = pd.json_normalize([record | versions_of(record) for record in records])
    summaries = summaries.set_axis(index).filter(regex="^(?!format_version|fingerprint)")
    if regions:
        keys = _swept(list(runs.values()), planned).set_axis(index)
        keys = keys.assign(**{key: settings[key] for key in [*keys, *varied] if key in settings})
        table = _regions(runs, keys.assign(run_converged=summaries["converged"]), options, left_out)
    else:
        table = pd.concat([varied, summaries], axis=1)

    for reason in dict.fromkeys(left_out.values()):
        names = ", ".join(name for name, why in left_out.items() if why == reason)
        words = f" as {reason}: {names}" if reason == _UNFINISHED else f": {names} ({reason})"
        warnings.warn(f"Left out{words}", InputWarning, 2)
    table.attrs["left_out"] = left_out
    if path is not None:
        save_table(path, (table if regions else table.reset_index()).astype(object).map(_as_cell))
    return table


def _regions(
    runs: dict[str, Path], keys: pd.DataFrame, options: dict[str, Any], left_out: dict[str, str]
) -> pd.DataFrame:
    """Each run's regions after its ``keys``. Runs that give none are added to ``left_out``."""
    tables, errors = {}, []
    warned: dict[tuple[str, type[Warning]], list[str]] = {}
    for name, run in runs.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            try:
                tables[name] = regions_of(run, **options)
            except InputError as error:
                left_out[str(run)] = str(error)
                errors.append(error)
        for warning in caught:
            warned.setdefault((str(warning.message), warning.category), []).append(name)
    if not tables:
        raise errors[0]
    for (message, category), names in warned.items():
        warnings.warn(f"{', '.join(dict.fromkeys(names))}: {message}", category, 3)
    rows = pd.concat(tables, names=["run", None]).droplevel(1)
    if "name" in rows:  # some runs may have no names
        rows["name"] = rows["name"].fillna("")
    first = [column for column in ("label", "name") if column in rows]
    rows = rows[[*first, *rows.columns.drop(first)]]
    keys = keys.rename(columns={key: f"sweep.{key}" for key in ["run", *rows]})
    table = pd.concat([keys.loc[rows.index].reset_index(), rows.reset_index(drop=True)], axis=1)
    table.attrs["partial_volume"] = any(t.attrs["partial_volume"] for t in tables.values())
    return table


def _swept(runs: list[Path], planned: dict[Path, list[Job]]) -> pd.DataFrame:
    """The keys that a sweep varied, or that were typed differently for different runs."""
    typed = pd.DataFrame([typed_values(run) for run in runs], range(len(runs)))
    swept = {key for jobs in planned.values() for job in jobs[:1] for key in job}
    return typed[[key for key in typed if key in swept or typed[key].nunique() > 1]]


def _missing(sweep: Path, jobs: list[Job], begun: list[Path]) -> list[str]:
    """The planned jobs that have no run. One that stopped early has only its folder's number."""
    records = {run: typed_values(run) for run in begun if run.is_relative_to(sweep)}
    numbers = {run.name.partition("_")[0] for run, typed in records.items() if not typed}
    return [
        f"job {number} of {sweep} [{' '.join(f'{key}={value}' for key, value in job.items())}]"
        for number, job in enumerate(jobs)
        if str(number) not in numbers
        and not any(job.items() <= typed.items() for typed in records.values())
    ]


def _outside_runs(out: str | os.PathLike[str], runs: list[Path]) -> Path:
    path = destination(out, folder=False)
    if path.exists() and any(path.resolve().is_relative_to(run.resolve()) for run in runs):
        raise InputError(f"{out} is a file in a run's folder. Choose another path for the table.")
    return path


def _as_cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _in_order(run: Path) -> str:
    """Sorts job 10 after job 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(run))
