"""The reader of STIR's sinograms in full 3-D: a list of the bins that have counts."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_EVENTS, check_events
from torchpet.grid import Grid
from torchpet.io.interfile import Header
from torchpet.io.progress import tracked
from torchpet.io.scans.attenuation import MuMap
from torchpet.io.scans.doubts.corrections import check_factors
from torchpet.io.scans.doubts.mu_map import check_lines
from torchpet.io.scans.lists.flight_checks import sign_note
from torchpet.io.scans.lists.physics import NO_ATTENUATION, NO_NORM, NO_SCATTER
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_grid import adjusted_grid
from torchpet.io.scans.stir.companions import Companion
from torchpet.io.scans.stir.corrections import Corrections
from torchpet.io.scans.stir.flight import has_flight
from torchpet.io.scans.stir.grids import default_grid
from torchpet.io.scans.stir.meaning import require_prompts
from torchpet.io.scans.stir.projection_data import ProjectionData, is_interfile
from torchpet.io.scans.stir.sensitivity import surveyed
from torchpet.io.scans.stir.spans import check_span
from torchpet.scan import Scan
from torchpet.scan.geometry import Lines, ranges

#: The options that a PETRIC folder takes too.
OPTIONS = (
    *("image_size", "pixel_size", "image_planes", "plane_spacing", "oblique", "bin_size"),
    *("mask", "calibration", "activity_unit", "span"),
)
_CORRECTIONS = ("factors", "background", "additive", "delayeds", "mu_map", "mu_unit")
_NO_RANDOMS = "There is no data.delayeds or data.background, so randoms count as activity."


def is_oblique(path: Path, options: Options) -> bool:
    return is_interfile(path) and (options.oblique or has_flight(Header(path)))


def read_oblique(path: Path, options: Options) -> Scan:
    options.allow_only((*OPTIONS, *_CORRECTIONS), "a STIR sinogram that is read in 3-D")
    data = ProjectionData(path, options.bin_size)
    return scan_of_bins(data, default_grid(data), options)


def scan_of_bins(data: ProjectionData, own_grid: Grid, options: Options) -> Scan:
    require_prompts(data.header)
    grid = adjusted_grid(own_grid, None, options)[0]
    corrections = Corrections(data, options)
    check_span(data, options)
    mu = None if options.mu_map is None else MuMap.read(options.mu_map, options.mu_unit, grid)

    def scale(ends: np.ndarray) -> np.ndarray:
        return options.calibration * (mu.survival(*ends) if mu else np.ones(ends.shape[1]))

    prompts = Companion("counts", data.path, data, options.bin_size)
    lines, (counts, factors, background), total = _counted(data, prompts, corrections, scale)
    sensitivity, sample = surveyed(data, corrections, scale, grid, counts.sum())
    scan = Scan(
        counts,
        geometry=lines,
        grid=grid,
        factors=factors,
        background=background if total else None,
        activity_unit=options.activity_unit or "a.u.",
        sensitivity=sensitivity,
        background_total=total,
        sample=sample,
    )
    check_lines(scan, sample, mu, options)
    if options.factors is not None:
        _check_factors(data, prompts, corrections)
    notes = sign_note(scan)
    if options.factors is None:
        notes += [NO_NORM] + [NO_ATTENUATION] * (mu is None)
    if options.background is None and options.additive is None:
        notes += [NO_SCATTER] + [_NO_RANDOMS] * (options.delayeds is None)
    return scan.with_bins(notes=tuple(notes))


def _check_factors(data: ProjectionData, prompts: Companion, corrections: Corrections) -> None:
    """Judge them by the largest segment, at the middle time of flight."""
    number, time = data.segments.index(max(data.segments)), data.times // 2
    bins = next(islice(corrections.by_time(number), time, None))
    check_factors(prompts.read(number, time, ..., bins.live) * bins.live, bins.factors)


def _counted(
    data: ProjectionData,
    prompts: Companion,
    corrections: Corrections,
    scale: Callable[[np.ndarray], np.ndarray],
) -> tuple[Lines, np.ndarray, float]:
    """The live bins with counts; their counts, factors and background; all bins' background."""
    room, done, total = _bins_with_counts(data), 0, 0.0
    ends, values, tof = np.empty((2, room, 3)), np.zeros((3, room)), np.empty(room, np.float32)
    for number in tracked(range(len(data.segments)), "Reading the sinograms"):
        for time, bins in enumerate(corrections.by_time(number)):
            counts = prompts.read(number, time, ..., bins.live)
            found = np.flatnonzero((counts > 0) & bins.live)
            if bins.background is not None:
                total += float(bins.background.sum(dtype=float))
            for part in ranges(found.shape):
                where = np.unravel_index(found[part], counts.shape)
                into = slice(done + part.start, done + part.stop)
                ends[:, into] = data.ends(data.segments[number], where)
                values[0, into] = counts[where]
                values[1, into] = bins.factors[where] * scale(ends[:, into])
                if bins.background is not None:
                    values[2, into] = bins.background[where]
                if data.flight is not None:
                    tof[into] = data.flight.offsets[time]
            done += len(found)
    if not done:
        raise InputError(
            "There are no counts in any live bin. Check that this is the emission sinogram, "
            "and that a mask is true where bins are live."
        )
    timing = () if data.flight is None else (tof[:done], data.flight.fwhm, data.flight.width)
    return Lines(ends[0, :done], ends[1, :done], *timing), values[:, :done], total


def _bins_with_counts(data: ProjectionData) -> int:
    """Their number, unless there are too many to hold."""
    count = 0
    for number in tracked(range(len(data.segments)), "Counting the bins"):
        for time in range(data.times):
            with np.errstate(all="ignore"):
                count += int(np.count_nonzero(data.stored(number, time) > 0))
            try:
                check_events(count)
            except InputError:
                beyond = f"the limit of {MAX_EVENTS:,}" if count > MAX_EVENTS else "the free memory"
                raise InputError(
                    f"at least {count:,} of its bins have counts, which is beyond {beyond}. "
                    "Mash its views, segments or time-of-flight bins with STIR's SSRB."
                ) from None
    return count
