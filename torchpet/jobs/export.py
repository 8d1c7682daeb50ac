"""A run's maps as DICOM, for clinical viewers, or its scatter as arrays."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.io.files import writing
from torchpet.io.images.dicom_export import Reference, pet_slices, shared_tags
from torchpet.io.runs import Result, opened
from torchpet.jobs.inputs import destination, warn_if_unconverged

_TITLES = {
    "mean": "mean",
    "sd": "sd",
    "hpdi_low": "95% interval, low",
    "hpdi_high": "95% interval, high",
}
_FIRST_NUMBER = 9001  # after the scanner's own series


def export(
    run: Result | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    like: str | os.PathLike[str] | None = None,
    scatter: bool = False,
) -> dict[str, Path]:
    """Write the mean, the sd and the 95% interval's bounds as DICOM PET series, for research.

    Each goes into a new folder in ``out``; these are returned by the map's name. ``like`` is a
    DICOM series, or one file of it, whose patient, study and frame of reference they take, so that
    a viewer overlays them on it. Nothing is registered: they lie where the run's grid does.
    Without it they name no real patient, and have a frame of reference of their own.
    They carry the dose, the times and the body as far as the run knew them, and its corrections.

    With ``scatter``, write ``scatter.npz`` instead: the expected scatter in each of the scan's
    bins, at the posterior means of its amplitudes, with the arrays that say where the bins lie.
    """
    if scatter and like is not None:
        raise InputError("The scatter is not written as DICOM, so it takes no series to be like.")
    result = opened(run)
    scan, folder = result.scan, destination(out, folder=True)
    if scatter:
        return {"scatter": _write_scatter(result, Path(out).expanduser() / "scatter.npz")}
    if scan.length_unit != "mm":
        raise InputError(
            f"{result.folder} has its lengths in pixels, and DICOM needs mm. "
            "Set data.bin_size, and run again."
        )
    for name in _TITLES:
        if os.path.lexists(folder / name):
            raise InputError(f"{Path(out) / name} exists. Remove it, or choose another folder.")
        if not np.isfinite(result.maps[name]).all():
            raise InputError(f"The run's {name} is not finite. Lengthen it with `torchpet resume`.")
    reference = None if like is None else Reference(Path(like))
    if reference and (distance := reference.distance(scan.grid)) > max(scan.grid.spacing):
        warnings.warn(
            f"The maps' centre lies {distance:.0f} mm outside {like}, so they may not overlay it. "
            "Give the scan an affine in that series' coordinates, or register them in the viewer.",
            InputWarning,
            stacklevel=2,
        )
    shared = shared_tags(reference, warn_if_unconverged(result), scan.full_exam())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=folder) as scratch:
            for number, (name, title) in enumerate(_TITLES.items(), _FIRST_NUMBER):
                title += "" if result.converged else " (NOT CONVERGED)"
                values = result.maps[name]
                Path(scratch, name).mkdir()
                for file in pet_slices(
                    values, scan.grid, scan.activity_unit, shared, number, title
                ):
                    path = Path(scratch, name, f"{file.InstanceNumber:04d}.dcm")
                    file.save_as(path, enforce_file_format=True)
            return {name: Path(scratch, name).rename(folder / name) for name in _TITLES}
    except OSError as error:
        raise InputError(f"Cannot write {out} ({error.strerror}). Choose another place.") from error


def _write_scatter(result: Result, path: Path) -> Path:
    scan = result.scan
    if scan.scatter is None:
        raise InputError(
            f"{result.folder} has no estimate of scatter. Run with data.scatter=true, which makes "
            "one or says why it cannot."
        )
    if os.path.lexists(path):
        raise InputError(f"{path} exists. Remove it, or choose another folder.")
    warn_if_unconverged(result)
    means = {name: float(result.unknowns[name].mean()) for name in scan.scatter.amplitudes}
    arrays: dict[str, Any] = {"scatter": scan.expected_scatter(means), **scan.geometry.arrays()}
    with writing(path) as scratch:
        np.savez(scratch, **{key: x for key, x in arrays.items() if x is not None})
    return path.absolute()
