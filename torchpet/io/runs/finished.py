"""The run folder: writing it, and opening it again."""

import csv
import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchpet.analysis.draws import Draws
from torchpet.analysis.maps import MAPS, converged, describe, diagnostics_of, extremes, psnr
from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.grid.labels import Labels
from torchpet.io.csv_output import write_table
from torchpet.io.images.nifti import read_nifti, write_nifti
from torchpet.io.runs.label_files import (
    IMAGE,
    RECORD,
    TABLE,
    read_label_image,
    read_label_record,
    write_labels,
)
from torchpet.io.runs.posterior_file import StoredDraws, read_trace, read_unknowns, write_posterior
from torchpet.io.runs.result import Result
from torchpet.io.runs.versions import FORMAT_VERSION, provenance, versions_of, without_provenance
from torchpet.io.scans import read_scan, write_scan
from torchpet.scan import Scan

_MAPS = (*MAPS, "prior_only")
#: The maps that are not in the unit of the activity.
_UNITS = {"ess": "draws", "rhat": "ratio", "prior_only": "0 or 1", "support": "0 or 1"}
_SUMMARY_KEYS = ("converged", "ess_min", "rhat_max", "target_ess", "seeds", "posterior_id")


def write_run(
    folder: str | os.PathLike[str],
    *,
    draws: Draws,
    maps: Mapping[str, np.ndarray],
    scan: Scan,
    settings: Mapping[str, Any],
    facts: Mapping[str, Any],
    trace: Mapping[str, np.ndarray],
    expected: np.ndarray,
    prior_only: np.ndarray,
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    unknowns: Mapping[str, np.ndarray] | None = None,
    labels: Labels | None = None,
    support: np.ndarray | None = None,
) -> Result:
    """Store a finished run in an existing folder, in place of any earlier result there.

    A folder with a ``summary.json`` is always whole: everything is written aside first, and
    while the files move into place the summary is absent. Only the pixels in the ``support``, if
    there is one, were sampled.
    """
    folder = Path(folder).resolve()
    unknowns = dict(unknowns or {})
    begun = read_record(folder / "settings.json") if (folder / "settings.json").exists() else None
    support = None if support is None or support.all() else support
    facts = without_provenance(facts)
    summary = provenance(begun) | _summary(draws, unknowns, maps, scan, facts, support)
    stale = ["summary.json", "report.html"]
    if labels is not None:
        summary["labels"] = len(labels.present)
        stale.append(TABLE)
    images = {name: np.asarray(maps[name], np.float32) for name in MAPS}
    images["prior_only"] = np.asarray(prior_only, bool)
    if support is not None:
        images |= {"support": support, "prior_only": images["prior_only"] & support}
    expected = np.asarray(expected, np.float32)
    aside = folder / ".partial"
    shutil.rmtree(aside, ignore_errors=True)
    try:
        (aside / "maps").mkdir(parents=True)
        if not (folder / "scan.npz").exists():
            write_scan(scan, aside / "scan.npz")
        if begun is None:
            _write_json(aside / "settings.json", provenance() | without_provenance(settings))
        write_posterior(aside / "posterior.nc", draws, unknowns, trace, scan.activity_unit)
        for name, image in images.items():
            unit = _UNITS.get(name, scan.activity_unit)
            write_nifti(aside / "maps" / f"{name}.nii.gz", image, scan.grid, unit)
        np.save(aside / "expected_counts.npy", expected)
        if labels is not None:
            write_labels(aside, labels, scan.grid)
        if curves:
            _write_curves(aside / "curves.csv", curves)
        files = [path.relative_to(aside) for path in aside.rglob("*") if path.is_file()]
        _write_json(aside / "summary.json", summary)

        (folder / "maps").mkdir(exist_ok=True)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
        for file in (*files, Path("summary.json")):
            (aside / file).replace(folder / file)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
    return Result(
        folder=folder,
        summary=summary,
        settings=_plain(without_provenance(settings)),
        scan=scan,
        maps=images,
        trace=read_trace(folder / "posterior.nc"),
        curves=_read_curves(folder / "curves.csv"),
        _expected=expected,
        _stored=StoredDraws(folder / "posterior.nc"),
        unknowns=unknowns,
        labels=labels,
    )


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a finished run. Nothing that the folder names is imported, run or unpickled."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that `torchpet run` wrote.")
    if not (folder / "summary.json").exists():
        if (folder / "settings.json").exists():
            read_record(folder / "settings.json")
            raise InputError(f"{folder} is unfinished. Finish it with `torchpet resume {folder}`.")
        raise InputError(
            f"{folder} holds no run (it has no summary.json). "
            "Give the folder that `torchpet run` wrote; a sweep has one for each job."
        )
    summary = read_record(folder / "summary.json")
    with _reading(folder / "summary.json"):
        if missing := [key for key in _SUMMARY_KEYS if key not in summary]:
            raise ValueError(f"it has no {missing[0]}")
    summary |= versions_of(summary)
    settings = without_provenance(read_record(folder / "settings.json"))
    with _reading(folder / "scan.npz") as path:
        scan = read_scan(path)
    with _reading(folder / "posterior.nc") as path:
        stored, trace, unknowns = StoredDraws(path), read_trace(path), read_unknowns(path)
        if stored.shape != (summary.get("chains"), summary.get("draws"), *scan.grid.shape):
            raise ValueError("its shape is not this run's")
    maps: dict[str, np.ndarray] = {}
    for name in (*_MAPS, *["support"] * ("sampled_pixels" in summary)):
        with _reading(folder / "maps" / f"{name}.nii.gz") as path:
            maps[name] = read_nifti(path).values.astype(np.float32).reshape(scan.grid.shape)
    maps |= {name: maps[name] > 0 for name in maps.keys() & {"prior_only", "support"}}
    with _reading(folder / "expected_counts.npy") as path:
        expected = np.load(path, allow_pickle=False)
        expected = expected.reshape(scan.fit_shape)
    with _reading(folder / "curves.csv") as path:
        curves = _read_curves(path)
    labels = read_labels(folder, scan.grid) if summary.get("labels") else None
    if labels is not None:
        with _reading(folder / IMAGE):
            if len(labels.present) != summary["labels"]:
                raise ValueError("its labels are not this run's")
    arrays = (maps, trace, curves, expected, stored, unknowns)
    return Result(folder.resolve(), summary, settings, scan, *arrays, labels)


def read_labels(folder: Path, grid: Grid) -> Labels:
    """The labels that a run has stored, from its beginning."""
    with _reading(folder / IMAGE) as path:
        values = read_label_image(path, grid)
    with _reading(folder / RECORD) as path:
        return Labels(values, *read_label_record(path))


def opened(run: Result | str | os.PathLike[str]) -> Result:
    """A result, from itself or from its folder."""
    return run if isinstance(run, Result) else load(run)


def read_record(path: Path) -> dict[str, Any]:
    """A run's ``summary.json`` or ``settings.json``, if this release can read its format."""
    with _reading(path):
        record = json.loads(path.read_text(encoding="utf-8"))
        version = record.get("format_version") if isinstance(record, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path.parent} is in a newer format ({version}) than this torchpet reads "
            f"({FORMAT_VERSION}). Upgrade torchpet."
        )
    return record


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    """Turn whatever a library raises on a damaged file into one plain message."""
    try:
        yield path
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).removeprefix(f"{path}: ").partition("\n")[0].partition(". ")[0]
        state = f"damaged ({cause})" if path.exists() else "missing"
        raise InputError(
            f"{path} is {state}.\nCopy the run folder again, or repeat the run."
        ) from error


def _summary(
    draws: Draws,
    unknowns: Mapping[str, np.ndarray],
    maps: Mapping[str, np.ndarray],
    scan: Scan,
    facts: Mapping[str, Any],
    support: np.ndarray | None,
) -> dict[str, Any]:
    ess, rhat = diagnostics_of(maps, support)
    ess_min, rhat_max = extremes(ess, rhat, unknowns)
    summary = {
        "converged": converged(ess_min, rhat_max, facts["target_ess"]),
        "ess_min": ess_min,
        "ess_median": np.median(ess),
        "rhat_max": rhat_max,
        "chains": draws.shape[0],
        "draws": draws.shape[1],
    }
    if support is not None:
        summary["sampled_pixels"] = len(ess)
    summary["unknowns"] = {name: _figures(values) for name, values in unknowns.items()}
    if scan.exam is not None and scan.exam.quantity is not None:
        summary["exam"] = scan.full_exam().known()
    if scan.scatter is not None:
        means = {name: float(unknowns[name].mean()) for name in scan.scatter.amplitudes}
        summary["scatter_fraction"] = scan.scatter.profile(means).scatter_fraction
    if scan.truth is not None:
        summary["psnr"] = psnr(maps["mean"], scan.truth)
    return _plain(summary | {key: value for key, value in facts.items() if key not in summary})


def _figures(values: np.ndarray) -> dict[str, float]:
    """The posterior of a single unknown; of several under one name, only the worst diagnostics."""
    found = describe(values)
    worst = {"ess": found["ess"].min(), "rhat": found["rhat"].max()}
    return {name: x[0] for name, x in found.items()} if values.ndim == 2 else worst


def _plain(value: Any) -> Any:
    """As strict JSON holds it: a number that is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_json(path: Path, record: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(_plain(record), indent=2) + "\n", encoding="utf-8")


def _write_curves(path: Path, curves: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
    points = {name: np.asarray(xy, float).T.tolist() for name, xy in curves.items()}
    write_table(path, ("curve", "x", "y"), ((name, *p) for name in points for p in points[name]))


def _read_curves(path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    points: dict[str, list[tuple[float, float]]] = {}
    if path.exists():
        with path.open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                points.setdefault(row["curve"], []).append((float(row["x"]), float(row["y"])))
    return {name: (np.array(xy)[:, 0], np.array(xy)[:, 1]) for name, xy in points.items()}
