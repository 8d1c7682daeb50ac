"""The reader of scan files that give the two ends of each bin's line, or oblique sinograms."""

from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import naming
from torchpet.io.scans.mu_maps import read_mu_map
from torchpet.io.scans.options import Kind, Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.io.scans.scan_grid import adjusted_grid, require_own_grid, stated_grid, truth_on
from torchpet.io.scans.stored_mu import stored_mu_map
from torchpet.physics.lines import attenuated
from torchpet.scan import ObliqueSinograms, Scan
from torchpet.scan.checks import checked_bins, checked_mask, expanded
from torchpet.scan.geometry import Geometry, Lines
from torchpet.scan.pools import Sample, checked_sample

_ENDS = ("first", "second")
_OBLIQUE = ("view_angles", "radial_positions", "segment_slopes", "axial_positions")
_PER_BIN = ("mask", "factors", "background")  # the mask first, which excuses the others' faults


def holds_lines(file: ScanFile) -> bool:
    """Whether it has lines' ends, and not just sinograms that happen to have their names."""
    return all(map(file.holds, _ENDS)) and not file.holds("angles") and file.key not in _ENDS


def read_line_scan(file: ScanFile, options: Options) -> Scan:
    first, second = (file.get(name) for name in _ENDS)
    if first is None or second is None:
        raise InputError("first or second is empty. Give both ends of each line.")
    if (tof := file.get("tof")) is not None:
        tof = _like(tof, first.shape[:-1])
    lines = Lines(first, second, tof, file.scalar("tof_fwhm"), file.scalar("tof_bin"))
    if first.shape[-1] == 3 and file.get("image_planes") is None and not options.image_planes:
        raise InputError(
            "its lines have z, but it gives no image_planes. "
            "Store the grid's number of planes, or 0 for a 2-D image that ignores z."
        )
    return read_prepared(file, lines, options)


def holds_oblique(file: ScanFile) -> bool:
    return all(map(file.holds, _OBLIQUE)) and not file.holds("angles")


def read_oblique_scan(file: ScanFile, options: Options) -> Scan:
    given: dict[str, Any] = {name: file.get(name) for name in (*_OBLIQUE, "tof_offsets")}
    given |= {name: file.scalar(name) for name in ("tof_fwhm", "tof_bin")}
    if (spread := file.get("line_spread")) is not None:
        given["line_spread"] = spread
    return read_prepared(file, ObliqueSinograms(**given), options)


def read_prepared(file: ScanFile, lines: Geometry, options: Options) -> Scan:
    """A file that has the counts of these lines. With a sensitivity, it has no empty ones."""
    sensitivity, sample = file.array("sensitivity", None), file.array("sample", None)
    options.require_usable(Kind.LINES if sensitivity is None else Kind.PREPARED_LIST)
    own_grid = stated_grid(file, options)
    grid, truth = adjusted_grid(own_grid, truth_on(own_grid, file, own_grid), options)
    require_own_grid(sensitivity, grid, own_grid)
    lines = lines.placed(grid)
    length_unit = file.text("length_unit") or "mm"

    data: dict[str, Any] = {}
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
        if sensitivity is not None:
            sensitivity = sensitivity * options.calibration
        if sample is not None:
            some = Sample.of(checked_sample(sample))
            sample = some._replace(factors=some.factors * options.calibration).table()

    scan = Scan(
        counts=_like(file.counts(), lines.shape),
        geometry=lines,
        grid=grid,
        truth=truth,
        activity_unit=options.activity_unit or file.text("activity_unit") or "a.u.",
        length_unit=length_unit,
        sensitivity=sensitivity,
        background_total=file.scalar("background_total"),
        sample=sample,
        tof_window=file.scalar("tof_window") or None,
        notes=tuple((file.text("notes") or "").splitlines()),
        mu_map=stored_mu_map(file, options),
        **data,
    )
    if options.mu_map is None:
        return scan
    if length_unit != "mm":
        raise InputError(f"data.mu_map needs lengths in mm, but length_unit is {length_unit}.")
    mu_map = read_mu_map(options.mu_map, options.mu_unit, grid, options.kvp)
    return attenuated(scan, mu_map, scatter_left_in=options.background is None)


def _like(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Forgive axes of length 1: MATLAB and tables have no vectors, only rows and columns."""
    fits = values.squeeze().shape == tuple(n for n in shape if n != 1)
    return values.reshape(shape) if fits else values
