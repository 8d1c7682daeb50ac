"""Testing any reconstruction for artifacts, against a run's posterior."""

import json
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchpet.analysis.credible_level import credible_level
from torchpet.analysis.draws import SupportedDraws
from torchpet.analysis.findings import Finding, find
from torchpet.analysis.maps import typical_activity
from torchpet.analysis.scale_test import ScaleTest, Smoother
from torchpet.errors import InputError, InputWarning, number
from torchpet.io.csv_output import write_table
from torchpet.io.files import split_key
from torchpet.io.images import read_on_grid, write_nifti
from torchpet.io.images.formats import identify
from torchpet.io.runs import Result, opened
from torchpet.jobs.inputs import destination, on_grid, warn_if_unconverged
from torchpet.reporting.check_picture import draw_check

_OTHER_UNITS = 2.0  # an image this many times the posterior, or this share of it, is refused
_OTHER_CALIBRATION = 1.15  # and this one gets a warning


@dataclass(frozen=True, eq=False)
class Check:
    """``findings`` has a row for each, the strongest first.

    ``credible_level`` is the mass of the smallest HPDI that holds the image's value, and
    ``deviation`` is (image - mean) / sd; both are NaN outside the run's support. The image was
    multiplied by ``factor`` first.
    """

    findings: pd.DataFrame
    credible_level: np.ndarray
    deviation: np.ndarray
    factor: float


def check(
    run: Result | str | os.PathLike[str],
    image: str | os.PathLike[str] | ArrayLike,
    *,
    out: str | os.PathLike[str] | None = None,
    level: float = 0.95,
    margin: float = 0.03,
    rescale: bool = False,
) -> Check:
    """Find what an image adds to the posterior, or lacks, and write it to the folder ``out``.

    With no margin, a posterior draw gives no finding at all with chance ``level``. ``margin``
    is the difference that does not matter, as a share of the typical activity. ``rescale``
    brings an image in other units to the run's. Without it, a run that had ``data.quantity``
    converts a DICOM PET series to that quantity.
    """
    level = number("level", level, above=0, below=1)
    margin = number("margin", margin, least=0)
    result = opened(run)
    grid, mean = result.scan.grid, result.mean
    values = on_grid(image if rescale else _in_the_runs_quantity(image, result), grid)
    folder = None if out is None else destination(out, folder=True)
    unit = typical_activity(mean)
    if not unit > 0:
        raise InputError(f"The mean of {result.folder} shows no activity to compare with.")
    factor = _factor(result, values, unit, rescale)
    values *= factor

    test = ScaleTest(result._stored, grid, unit, level)
    findings = find(test, values, margin)
    warning = warn_if_unconverged(result)
    with np.errstate(divide="ignore", invalid="ignore"):
        deviation = ((values - mean) / result.sd).astype(np.float32)
    support, levels = result.support, np.full(grid.shape, np.nan, np.float32)
    levels[support] = credible_level(SupportedDraws(result._stored, support), values[support])
    deviation[~support] = np.nan
    table = _table(findings, values - mean, test, warning)
    table = table.assign(unit=result.scan.activity_unit, length_unit=result.scan.length_unit)
    checked = Check(table, levels, deviation, factor)
    if folder is not None:
        record = {"findings": len(findings), "level": level, "margin": margin, "factor": factor}
        _write(
            folder,
            checked,
            result,
            record | {"warning": warning, "unit": result.scan.activity_unit},
        )
        signed = checked.credible_level * np.sign(values - mean)
        draw_check(folder / "check.png", result, values, signed, findings, warning)
    return checked


def _in_the_runs_quantity(
    image: str | os.PathLike[str] | ArrayLike, result: Result
) -> str | os.PathLike[str] | ArrayLike:
    quantity = None if result.scan.exam is None else result.scan.exam.quantity
    if quantity and isinstance(image, str | os.PathLike):
        if identify(file := split_key(os.fspath(image))[0])[0] == "dicom":
            return read_on_grid(file, result.scan.grid, quantity=quantity)
    return image


def _factor(result: Result, image: np.ndarray, unit: float, rescale: bool) -> float:
    """What to multiply the image by, judged by its median ratio to the mean in the object."""
    smooth = Smoother(result.scan.grid, 3.0)
    size = float(np.abs(image).max()) or 1.0
    theirs, ours = smooth(image / size), smooth(result.mean / unit)
    inside = (ours >= min(0.5, ours.max())) & ~result.maps["prior_only"]
    ratio = float(np.median(theirs[inside] / ours[inside])) * size / unit if inside.any() else 1.0
    if not ratio > 0:
        raise InputError("The image is empty where the run has activity. Check that it overlays.")
    if rescale:
        return 1 / ratio
    message = (
        f"The image is about {ratio:.3g} times the posterior mean, so it may not be in the run's "
        f"units ({result.scan.activity_unit}).\nConvert it, or pass --rescale (rescale=True)."
    )
    if max(ratio, 1 / ratio) >= _OTHER_UNITS:
        raise InputError(message)
    if max(ratio, 1 / ratio) >= _OTHER_CALIBRATION:
        warnings.warn(message, InputWarning, stacklevel=3)
    return 1.0


def _table(
    findings: list[Finding], difference: np.ndarray, test: ScaleTest, warning: str
) -> pd.DataFrame:
    grid = test.grid
    axes = ("plane", "row", "column")[-len(grid.shape) :]
    rows = []
    for finding in findings:
        row, column = finding.place[-2:]
        volume = len(finding.extent) * math.prod(grid.spacing)
        diameter = 2 * (volume / math.pi * (1 if len(axes) == 2 else 3 / 4)) ** (1 / len(axes))
        rows.append(
            (
                finding.kind,
                *finding.place,
                (column - (grid.shape[-1] - 1) / 2) * grid.pixel_size,
                ((grid.shape[-2] - 1) / 2 - row) * grid.pixel_size,
                len(finding.extent),
                diameter,
                float(difference.flat[finding.extent].mean()),
                test.level_of(finding.score),
                warning,
            )
        )
    columns = ["kind", *axes, "x", "y", "pixels", "diameter", "difference", "level", "warning"]
    return pd.DataFrame(rows, columns=columns)


def _write(folder: Path, checked: Check, result: Result, record: dict[str, object]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_nifti(
        folder / "credible_level.nii.gz", checked.credible_level, result.scan.grid, "probability"
    )
    write_nifti(folder / "deviation.nii.gz", checked.deviation, result.scan.grid, "posterior sd")
    table = checked.findings
    write_table(folder / "findings.csv", list(table), table.itertuples(index=False))
    record = {"converged": result.converged, **record}
    (folder / "check.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
