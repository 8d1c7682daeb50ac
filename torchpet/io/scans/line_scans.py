"""The reader of scan files that give the two ends of each bin's line."""

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import naming
from torchpet.io.scans.corrections import attenuation_along
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.io.scans.scan_grid import free_grid
from torchpet.scan import Scan
from torchpet.scan.checks import checked_bins, checked_mask, expanded
from torchpet.scan.geometry import Lines

_ENDS = ("first", "second")
_PER_BIN = ("mask", "factors", "background")  # the mask first, which excuses the others' faults
_OPTIONS = (
    *_PER_BIN,
    *("image_size", "pixel_size", "plane_spacing"),
    *("mu_map", "mu_unit", "calibration", "activity_unit"),
)


def holds_lines(file: ScanFile) -> bool:
    """Whether it has lines' ends, and not just sinograms that happen to have their names."""
    return all(map(file.holds, _ENDS)) and not file.holds("angles") and file.key not in _ENDS


def read_line_scan(file: ScanFile, options: Options) -> Scan:
    options.allow_only(_OPTIONS, "a scan of lines, not a sinogram")
    first, second = (file.get(name) for name in _ENDS)
    if first is None or second is None:
        raise InputError("first or second is empty. Give both ends of each line.")
    lines = Lines(first, second)
    if first.shape[-1] == 3 and file.get("image_planes") is None:
        raise InputError(
            "its lines have z, but it gives no image_planes. "
            "Store the grid's number of planes, or 0 for a 2-D image that ignores z."
        )
    grid, truth = free_grid(file, options)
    lines = lines.placed(grid)
    length_unit = file.text("length_unit") or "mm"

    data: dict[str, np.ndarray] = {}
    for name in _PER_BIN:
        source = getattr(options, name)
        if (values := file.array(name, source)) is not None:
            with naming(file.name(source)):
                values = expanded(name, _like(values, lines.shape), lines.shape)
                live = data.get("mask")
                data[name] = (
                    checked_mask(values) if name == "mask" else checked_bins(name, values, live)
                )
    if options.calibration != 1:
        data["factors"] = data.get("factors", np.ones(())) * options.calibration
    if options.mu_map is not None:
        if length_unit != "mm":
            raise InputError(f"data.mu_map needs lengths in mm, but length_unit is {length_unit}.")
        survival = attenuation_along(options.mu_map, options.mu_unit, grid, lines)
        data["factors"] = data.get("factors", 1) * survival

    return Scan(
        counts=_like(file.counts(), lines.shape),
        geometry=lines,
        grid=grid,
        truth=truth,
        activity_unit=options.activity_unit or file.text("activity_unit") or "a.u.",
        length_unit=length_unit,
        **data,
    )


def _like(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Forgive axes of length 1: MATLAB and tables have no vectors, only rows and columns."""
    fits = values.squeeze().shape == tuple(n for n in shape if n != 1)
    return values.reshape(shape) if fits else values
