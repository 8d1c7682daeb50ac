"""From a raw list to a scan: the frame, each event's factor and background, and the sensitivity."""

import math
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_events, show_shape
from torchpet.grid import Grid
from torchpet.io.progress import tracked
from torchpet.io.scans.attenuation import MuMap
from torchpet.io.scans.doubts.mu_map import check_lines
from torchpet.io.scans.lists.flight_checks import refuse_picoseconds, sign_note
from torchpet.io.scans.lists.frames import frame_of
from torchpet.io.scans.lists.randoms import singles
from torchpet.io.scans.lists.shares import as_share
from torchpet.io.scans.lists.survey import Pairs, Survey
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile, named_array
from torchpet.io.scans.scan_grid import adjusted_grid, require_own_grid
from torchpet.ranks.place import readers
from torchpet.scan import Events, Scan
from torchpet.scan.checks import checked_bins
from torchpet.scan.events import checked_pairs
from torchpet.scan.geometry import ranges
from torchpet.scan.pools import Sample
from torchpet.scan.scanner import EventList, Scanner

#: The options that every list takes.
OPTIONS = (
    *("image_size", "pixel_size", "image_planes", "plane_spacing", "time", "half_life"),
    *("background", "mu_map", "mu_unit", "calibration", "activity_unit"),
)
NO_SCATTER = (
    "There is no scatter estimate (data.background), so scattered photons count as activity. "
    "In measured data that overstates it, most of all in cold regions, beyond the intervals."
)
NO_NORM = "There is no norm, so all crystals count alike. Their differences can show as artifacts."
NO_ATTENUATION = "There is no data.mu_map, so the image is not corrected for attenuation."
_NO_RANDOMS = "There are no delayed coincidences, so randoms count as activity."
_UNRECORDED = (0.001, 0.05)  # shares of events on pairs that cannot count: noted, and refused
_FIELD_OF_VIEW, _MOST_SIDE = 0.5, 96  # the default grid: of the scanner's width, and in pixels


class Given(NamedTuple):
    """Arrays from other software, which replace what would be computed. ``scatter`` is added."""

    factors: np.ndarray | None = None
    background: np.ndarray | None = None
    scatter: np.ndarray | None = None
    sensitivity: np.ndarray | None = None
    background_total: float | None = None


def scan_of_events(
    events: EventList, options: Options, given: Given | None = None, mu: MuMap | None = None
) -> Scan:
    """``mu`` stands in for ``options.mu_map``. Of several ranks, each gives its own events."""
    given, scanner = given or Given(scatter=scatter_of(options)), events.scanner
    _check(events)
    own_grid = events.grid or default_grid(scanner)
    grid, truth = adjusted_grid(own_grid, events.truth, options)
    require_own_grid(given.sensitivity, grid, own_grid)
    frame = frame_of(events, options)
    delayed = np.zeros(len(events.pairs), bool) if events.delayed is None else events.delayed
    prompts, scale = frame.chosen & ~delayed, options.calibration * frame.exposure
    if not prompts.any():
        raise InputError("it has no prompts in that time. Check data.time, and what is delayed.")
    if options.mu_map is not None:
        if given.factors is not None or given.sensitivity is not None:
            raise InputError(
                "its factors or sensitivity are given, and must hold the attenuation already. "
                "Leave out data.mu_map, or those arrays."
            )
        mu = MuMap.read(options.mu_map, options.mu_unit, grid)
    tof = None if events.tof is None else events.tof[prompts]
    geometry = Events(scanner.crystals, events.pairs[prompts], tof, events.tof_fwhm, events.tof_bin)
    delayeds = events.pairs[frame.chosen & delayed]
    rates = singles(scanner, delayeds[: len(delayeds) * (given.background is None)])
    notes, group = [*events.notes], readers()
    all_prompts, all_delayeds = (int(group.total(len(x))) for x in (geometry.pairs, delayeds))

    def of_pairs(a: np.ndarray, b: np.ndarray, chance: float = 1.0) -> Sample:
        first, second = scanner.crystals[a], scanner.crystals[b]
        factors = scale * scanner.factors(a, b) * (mu.survival(first, second) if mu else 1)
        return Sample(first, second, factors, rates[a] * rates[b], np.full(len(a), chance))

    def per_event(name: str, values: np.ndarray) -> np.ndarray:
        return _of_prompts(name, values, prompts, delayed)

    factors, background = np.empty((2, *geometry.shape))
    for part in tracked(ranges(geometry.shape), "Correcting the events"):
        a, b = geometry.pairs[part].T
        own, recorded = of_pairs(a, b), scanner.coincident(a, b)
        factors[part], background[part] = own.factors * recorded, own.background * recorded
    if given.factors is None:
        notes += _unrecorded(int(group.total(int(np.count_nonzero(factors == 0)))), all_prompts)
    else:
        factors = scale * per_event("factors", given.factors)
    total: float | None = all_delayeds
    if given.background is not None:
        background, total = per_event("background", given.background), given.background_total
    elif all_delayeds:
        background *= _share_of_the_window(events)
    if given.scatter is not None:
        background, total = background + per_event("data.background", given.scatter), None

    sensitivity, sample, surveyed = given.sensitivity, None, None
    if sensitivity is None:
        pairs = Pairs(scanner, grid, all_prompts)
        survey = Survey(grid, pairs.count, group.rank)
        for a, b in pairs.among(group):
            survey.add(of_pairs(a, b, pairs.chance))
        sensitivity, surveyed = group.sum(survey.sensitivity), group.stacked(survey.sample)
        if given.background is None and given.scatter is None:
            sample = surveyed
        notes += [NO_NORM] * (not scanner.has_norm) + [NO_ATTENUATION] * (mu is None)
    else:
        sensitivity = scale * sensitivity
    if given.background is None and given.scatter is None:
        notes += [NO_SCATTER] + [_NO_RANDOMS] * (not all_delayeds)
    scan = Scan(
        np.ones(geometry.shape),
        geometry=geometry,
        grid=grid,
        factors=factors,
        background=background if group.total(bool(background.any())) else None,
        truth=truth,
        activity_unit=options.activity_unit or events.activity_unit,
        sensitivity=sensitivity,
        background_total=total,
        sample=sample,
        tof_window=None if tof is None else events.tof_window or None,
    )
    if group.rank == 0:
        check_lines(scan, _thinned(surveyed, group.size), mu, options)
        notes = [*sign_note(scan), *notes]
    return as_share(scan.with_bins(notes=tuple(notes)), group)


def _thinned(sample: np.ndarray | None, ranks: int) -> np.ndarray | None:
    """The lines as one rank's share of the events sees them."""
    if sample is None or ranks == 1:
        return sample
    some = Sample.of(sample)
    return some._replace(factors=some.factors / ranks, background=some.background / ranks).table()


def scatter_of(options: Options, file: ScanFile | None = None) -> np.ndarray | None:
    """The array that ``data.background`` names."""
    if options.background is None or options.background == "background":
        return None
    read = named_array if file is None else file.array
    return read("background", options.background)


def default_grid(scanner: Scanner) -> Grid:
    """Half of the scanner's width and all of its length, in voxels as wide as its crystals."""
    crystals = scanner.crystals[scanner.efficiency > 0]
    if len(crystals) < 2 or not (radius := float(np.median(scanner.radii))) > 0:
        raise InputError("its crystals are all dead, or lie on the axis.")
    length = 2 * float(np.abs(crystals[:, 2]).max())
    pitch = 2 * math.pi * radius / len(crystals)
    pitch = max(pitch, math.sqrt(pitch * float(np.ptp(crystals[:, 2]))))
    width = 2 * _FIELD_OF_VIEW * radius
    size = float(f"{max(pitch, width / _MOST_SIDE):.2g}")
    side = math.ceil(width / size)
    return Grid((math.ceil(length / size + 0.5), side, side), size, size)


def _check(events: EventList) -> None:
    check_events(np.size(events.pairs) // 2)
    events.pairs = checked_pairs(events.pairs, len(events.scanner.crystals))
    if not len(events.pairs):
        raise InputError("it has no events.")
    for name in ("delayed", "time", "tof"):
        if (values := getattr(events, name)) is None:
            continue
        if values.shape != (len(events.pairs),) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{name} is {show_shape(values.shape)}, but there are {len(events.pairs):,} "
                "events. Give one number for each."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{name} has NaN or infinite values. Leave those events out.")
    if events.delayed is not None and events.delayed.dtype != bool:
        if not np.isin(events.delayed, (0, 1)).all():
            raise InputError("delayed must be 1 for a delayed coincidence and 0 for a prompt.")
        events.delayed = events.delayed.astype(bool)
    refuse_picoseconds(events)


def _of_prompts(
    name: str, values: np.ndarray, chosen: np.ndarray, delayed: np.ndarray
) -> np.ndarray:
    """An array may have a value for every event of the file, or for every prompt."""
    values = values.ravel()
    for among in (chosen, chosen[~delayed]):
        if values.shape == among.shape:
            return checked_bins(name, values[among], None)
    raise InputError(
        f"{name} has {values.size:,} values, but the file has {len(delayed):,} events, of which "
        f"{np.count_nonzero(~delayed):,} are prompts. Give one for each."
    )


def _share_of_the_window(events: EventList) -> float:
    """Of a pair's randoms: in one bin of the time of flight, or in a mm of it."""
    if events.tof is None:
        return 1.0
    if not (events.tof_window or 0) > 0:
        raise InputError(
            "it has delayeds and tof, but no tof_window. Give the whole length, in mm, over "
            "which randoms spread."
        )
    return (events.tof_bin or 1.0) / (events.tof_window or 1.0)


def _unrecorded(count: int, events: int) -> list[str]:
    words = f"{count / events:.1%} of the events lie on dead crystals or pairs out of coincidence"
    if count > _UNRECORDED[1] * events:
        raise InputError(f"{words}. The norm or the layout may be another scanner's.")
    return [f"{words}, and are left out."] * (count > _UNRECORDED[0] * events)
