"""A scanner's calibration, from a scan of a uniform phantom."""

import warnings
from pathlib import Path
from typing import Any

from torchpet.errors import InputError, InputWarning, number
from torchpet.io.scans import read_scan
from torchpet.io.scans.options import Options
from torchpet.jobs.estimates import osem
from torchpet.physics.calibration import interior_mean

_TRIAL = 0.5  # any calibration serves but 1, which stands for none
_CHOSEN_HERE = ("calibration", "quantity", "activity_unit")


def calibrate(path: str | Path, concentration: float, **options: Any) -> float:
    """Find ``data.calibration`` from a scan of a uniform cylinder that lies along the axis.

    With it and ``data.quantity``, other scans of that scanner come out in Bq/mL or SUV. It is
    chosen so that the phantom's OSEM image, well within its walls, has the known concentration.

    Args:
        path: The phantom's scan.
        concentration: The phantom's Bq/mL at the scan's time 0.
        options: Those of ``read_scan``: the norm and the phantom's mu-map, above all.
    """
    concentration = number("The concentration, in Bq/mL,", concentration, above=0)
    if given := [name for name in Options(**options).given() if name in _CHOSEN_HERE]:
        raise InputError(f"calibrate chooses data.{given[0]} itself. Leave it out.")
    scan = read_scan(path, **options | {"calibration": _TRIAL, "quantity": "concentration"})
    if scan.notes:
        warnings.warn(" ".join(scan.notes), InputWarning, stacklevel=2)
    return _TRIAL * interior_mean(osem(scan)) / concentration
