"""Our event file, in and out."""

from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import number
from torchpet.io.files import writing
from torchpet.io.scans.line_scans import read_prepared
from torchpet.io.scans.lists.acquisitions import names_scatter, scan_of_list
from torchpet.io.scans.lists.columns import column_of, every_nth
from torchpet.io.scans.lists.crystals import default_grid
from torchpet.io.scans.lists.event_columns import EventColumns
from torchpet.io.scans.options import Kind, Options
from torchpet.io.scans.scan_file import ScanFile, Source
from torchpet.io.scans.scan_grid import stated_grid, truth_on
from torchpet.physics.acquisition import Acquisition, PerEvent, Supplied
from torchpet.physics.events import Selection
from torchpet.physics.shards import gathered
from torchpet.ranks.place import Readers, readers
from torchpet.scan import Events, Scan
from torchpet.scan.scanner import DECAYS, Scanner

#: The keys that state a grid, or that lie on one.
_OF_A_GRID: tuple[str, ...] = ("image_size", "pixel_size", "image_planes", "plane_spacing")
_OF_A_GRID += ("affine", "truth", "sensitivity")


def holds_events(file: ScanFile) -> bool:
    return (file.holds("crystals") or file.holds("pairs")) and not file.holds("angles")


def read_event_file(file: ScanFile, options: Options) -> Scan:
    if file.holds("counts"):  # from write_scan, with all the physics in it
        if (ranks := readers()).size > 1:
            file.arrays = every_nth(file.arrays, ranks)
        timing = _vector(file.get("tof")), file.scalar("tof_fwhm"), file.scalar("tof_bin")
        events = Events(file.needed("crystals"), file.needed("pairs"), *timing)
        return read_prepared(file, events, options)
    options.require_usable(Kind.EVENT_FILE)
    return scan_of_list(decode_event_file(file, options), options)


def decode_event_file(file: ScanFile, options: Options) -> Acquisition:
    area, efficiency = file.scalar("crystal_area"), file.get("crystal_efficiency")
    scanner = Scanner(file.needed("crystals"), efficiency, area, file.scalar("least_angle"))
    grid = stated_grid(file, options, default_grid(scanner))
    scatter = _per_event(file, "background", options.background) if names_scatter(options) else None
    if (branching := file.scalar("branching_ratio")) is not None:
        number("branching_ratio", branching, above=0, most=1)
    window = file.array("energy_window", None)
    return Acquisition(
        scanner,
        EventColumns(file.arrays, len(scanner.crystals), file.scalar("duration")),
        grid,
        truth=truth_on(grid, file, grid),
        has_usual_grid=not any(map(file.holds, _OF_A_GRID)),
        tof_fwhm=file.scalar("tof_fwhm"),
        tof_window=file.scalar("tof_window"),
        tof_bin=file.scalar("tof_bin"),
        half_life=file.scalar("half_life"),
        branching_ratio=branching,
        energy_window=None if window is None else tuple(window.ravel().tolist()),
        energy_resolution=file.scalar("energy_resolution"),
        activity_unit=file.text("activity_unit") or ("a.u." if area is None else DECAYS),
        supplied=Supplied(
            factors=_per_event(file, "factors", options.factors),
            background=_per_event(file, "background", None),
            scatter=scatter,
            sensitivity=file.array("sensitivity", None),
            background_total=file.scalar("background_total"),
        ),
    )


def _per_event(file: ScanFile, key: str, source: Source) -> PerEvent | None:
    """As ``file.array``, but a vector in the event file is read in pieces."""
    name = key if source is None else source
    column = column_of(file.arrays, str(name)) if file.holds(name) else None
    if column is not None and len(column.shape) == 1:
        return column
    return None if (values := file.array(key, source)) is None else values.ravel()


def write_event_file(
    acquisition: Acquisition, path: str | Path, scatterings: np.ndarray | None = None
) -> None:
    """Write a raw list of a plain ``Scanner``, whose time starts at 0.

    A simulation's ``scatterings`` of each event are for scoring only.
    """
    scanner, grid = acquisition.scanner, acquisition.grid
    events = gathered(acquisition.events, Selection(), Readers(), ["rows"])
    names: tuple[str, ...] = ("tof_fwhm", "tof_window", "tof_bin", "half_life", "truth")
    names += ("energy_window", "energy_resolution", "branching_ratio")
    fields: dict[str, Any] = events._asdict() | {name: getattr(acquisition, name) for name in names}
    fields |= {
        "delayed": events.delayed if events.delayed.any() else None,
        "activity_unit": None if acquisition.activity_unit == DECAYS else acquisition.activity_unit,
        "scatterings": scatterings,
        "crystals": scanner.crystals,
        "crystal_efficiency": scanner.efficiency if scanner.has_norm else None,
        "crystal_area": scanner.area,
        "least_angle": scanner.least_angle,
        "duration": None if (span := acquisition.events.span) is None else span[1],
        "image_size": grid.shape[-2:],
        "pixel_size": grid.pixel_size,
        "image_planes": grid.shape[0] if len(grid.shape) == 3 else 0,
        "plane_spacing": grid.plane_spacing,
        "affine": grid.placement,
    }
    with writing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **{name: value for name, value in fields.items() if value is not None})


def _vector(values: np.ndarray | None) -> np.ndarray | None:
    """MATLAB has no vectors, only rows and columns."""
    return values.ravel() if values is not None and values.size in values.shape else values
