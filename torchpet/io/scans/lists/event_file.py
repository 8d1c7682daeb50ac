"""Our event file, in and out."""

from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError, number
from torchpet.io.files import writing
from torchpet.io.scans.line_scans import read_prepared
from torchpet.io.scans.lists.columns import every_nth
from torchpet.io.scans.lists.event_shares import EventShare
from torchpet.io.scans.lists.physics import OPTIONS, Given, default_grid, scan_of_events, scatter_of
from torchpet.io.scans.lists.shares import as_share
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.io.scans.scan_grid import stated_grid, truth_on
from torchpet.ranks.place import readers
from torchpet.scan import Events, Scan
from torchpet.scan.scanner import DECAYS, EventList, Scanner


def holds_events(file: ScanFile) -> bool:
    return (file.holds("crystals") or file.holds("pairs")) and not file.holds("angles")


def read_event_file(file: ScanFile, options: Options) -> Scan:
    group, share = readers(), None
    if group.size > 1 and file.holds("counts"):
        file.arrays = every_nth(file.arrays, group)
    elif group.size > 1:
        share = EventShare(file.arrays, options, file.scalar("duration"), group)
        file.arrays = share.arrays
    crystals, pairs = file.needed("crystals"), file.needed("pairs")
    delayed, time, tof = (_vector(file.get(name)) for name in ("delayed", "time", "tof"))
    fwhm, width = file.scalar("tof_fwhm"), file.scalar("tof_bin")
    if file.holds("counts"):  # from write_scan, with all the physics in it
        scan = read_prepared(file, Events(crystals, pairs, tof, fwhm, width), options)
        return as_share(scan, group)
    options.allow_only((*OPTIONS, "factors"), "a list of events")
    area, duration = file.scalar("crystal_area"), file.scalar("duration")
    scanner = Scanner(crystals, file.get("crystal_efficiency"), area, file.scalar("least_angle"))
    grid = stated_grid(file, options, default_grid(scanner))
    times = time if share is None else share.times
    span = None if duration is None else _span(duration, times)
    if span is None and share is not None and times is not None:
        span = float(times[0]), float(times[1])
    events = EventList(
        scanner,
        pairs,
        delayed,
        time,
        tof,
        tof_fwhm=fwhm,
        tof_window=file.scalar("tof_window"),
        tof_bin=width,
        span=span,
        half_life=file.scalar("half_life"),
        grid=grid,
        truth=truth_on(grid, file, grid),
        activity_unit=file.text("activity_unit") or ("a.u." if area is None else DECAYS),
    )
    given = Given(
        factors=file.array("factors", options.factors),
        background=file.array("background", None),
        scatter=scatter_of(options, file),
        sensitivity=file.array("sensitivity", None),
        background_total=file.scalar("background_total"),
    )
    if share is not None:  # arrays from other files are whole
        if options.factors is not None and given.factors is not None:
            if not file.holds(options.factors):
                given = given._replace(factors=share.of("factors", given.factors))
        if given.scatter is not None and not file.holds(options.background):
            given = given._replace(scatter=share.of("data.background", given.scatter))
    return scan_of_events(events, options, given)


def write_event_file(events: EventList, path: str | Path) -> None:
    """Write a raw list of a plain ``Scanner``, whose time starts at 0."""
    scanner, grid = events.scanner, events.grid
    names = ("pairs", "delayed", "time", "tof", "tof_fwhm", "tof_window", "tof_bin", "half_life")
    fields: dict[str, Any] = {name: getattr(events, name) for name in (*names, "truth")}
    fields |= {
        "crystals": scanner.crystals,
        "crystal_efficiency": scanner.efficiency if scanner.has_norm else None,
        "crystal_area": scanner.area,
        "least_angle": scanner.least_angle,
        "duration": None if events.span is None else events.span[1],
    }
    if grid is not None:
        fields |= {
            "image_size": grid.shape[-2:],
            "pixel_size": grid.pixel_size,
            "image_planes": grid.shape[0] if len(grid.shape) == 3 else 0,
            "plane_spacing": grid.plane_spacing,
            "affine": grid.placement,
        }
    with writing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **{name: value for name, value in fields.items() if value is not None})


def _span(duration: float, time: np.ndarray | None) -> tuple[float, float]:
    duration = number("duration", duration, above=0)
    if time is not None and time.dtype.kind in "iuf" and ((time < 0) | (time > duration)).any():
        raise InputError(
            f"its times run from {time.min():g} to {time.max():g}, but its duration is "
            f"{duration:g}. Give both in seconds, and count the time from the scan's start."
        )
    return 0.0, duration


def _vector(values: np.ndarray | None) -> np.ndarray | None:
    """MATLAB has no vectors, only rows and columns."""
    return values.ravel() if values is not None and values.size in values.shape else values
