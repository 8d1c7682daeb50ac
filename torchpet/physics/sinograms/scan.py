"""From 3-D sinograms to a scan: a list of the bins that have counts."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_EVENTS, check_events
from torchpet.physics.consistency.corrections import check_factors
from torchpet.physics.consistency.mu_map import check_lines
from torchpet.physics.consistency.time_of_flight import sign_note
from torchpet.physics.omissions import NO_ATTENUATION, NO_NORM, NO_SCATTER
from torchpet.physics.sinograms.acquisition import PerBin, SinogramAcquisition
from torchpet.physics.sinograms.corrections import Corrections
from torchpet.physics.sinograms.layout import Sinograms
from torchpet.physics.sinograms.sensitivity import sensitivity_and_sample
from torchpet.progress import tracked
from torchpet.scan import Scan
from torchpet.scan.geometry import Lines, ranges

_NO_RANDOMS = "There is no data.delayeds or data.background, so randoms count as activity."


def scan_of_sinograms(acquisition: SinogramAcquisition) -> Scan:
    data, prompts, grid = acquisition.data, acquisition.prompts, acquisition.grid
    corrections, mu = Corrections(acquisition), acquisition.mu_map

    def scale(ends: np.ndarray) -> np.ndarray:
        return acquisition.calibration * (mu.survival(*ends) if mu else np.ones(ends.shape[1]))

    lines, (counts, factors, background), total = _counted(data, prompts, corrections, scale)
    sensitivity, sample = sensitivity_and_sample(data, corrections, scale, grid, counts.sum())
    scan = Scan(
        counts,
        geometry=lines,
        grid=grid,
        factors=factors,
        background=background if total else None,
        activity_unit=acquisition.activity_unit,
        sensitivity=sensitivity,
        background_total=total,
        sample=sample,
        tof_window=None if data.flight is None else data.flight.window,
        mu_map=mu,
    )
    if not np.isnan(sample).any():
        check_lines(scan, sample, acquisition.background is None or acquisition.is_additive)
    if acquisition.factors is not None:
        _check_factors(data, prompts, corrections)
    notes = sign_note(scan)
    if acquisition.factors is None:
        notes += [NO_NORM] + [NO_ATTENUATION] * (mu is None)
    if acquisition.background is None:
        notes += [NO_SCATTER] + [_NO_RANDOMS] * (acquisition.delayeds is None)
    return scan.with_bins(notes=tuple(notes))


def _check_factors(data: Sinograms, prompts: PerBin, corrections: Corrections) -> None:
    """Judge them by the largest segment, at the middle time of flight."""
    number, time = data.segments.index(max(data.segments)), data.times // 2
    bins = next(islice(corrections.by_time(number), time, None))
    check_factors(prompts.read(number, time, ..., bins.live) * bins.live, bins.factors)


def _counted(
    data: Sinograms,
    prompts: PerBin,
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


def _bins_with_counts(data: Sinograms) -> int:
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
