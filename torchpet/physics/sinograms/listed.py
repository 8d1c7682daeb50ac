"""3-D sinograms as a list of the bins that have counts."""

from collections.abc import Callable

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_EVENTS, check_events
from torchpet.physics.consistency.mu_map import check_lines
from torchpet.physics.sinograms.acquisition import PerBin, SinogramAcquisition
from torchpet.physics.sinograms.corrections import Corrections
from torchpet.physics.sinograms.layout import Sinograms
from torchpet.physics.sinograms.sensitivity import sensitivity_and_sample
from torchpet.progress import tracked
from torchpet.scan import Scan
from torchpet.scan.geometry import Lines, ranges


def listed_scan(acquisition: SinogramAcquisition, corrections: Corrections, room: int) -> Scan:
    """``room`` is the number of bins that have counts."""
    data, prompts, grid = acquisition.data, acquisition.prompts, acquisition.grid
    mu = acquisition.mu_map

    def scale(ends: np.ndarray) -> np.ndarray:
        return acquisition.calibration * (mu.survival(*ends) if mu else np.ones(ends.shape[1]))

    lines, (counts, factors, background), total = _counted(data, prompts, corrections, scale, room)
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
        check_lines(scan, sample, acquisition.has_scatter_left_in)
    return scan


def _counted(
    data: Sinograms,
    prompts: PerBin,
    corrections: Corrections,
    scale: Callable[[np.ndarray], np.ndarray],
    room: int,
) -> tuple[Lines, np.ndarray, float]:
    """The live bins with counts; their counts, factors and background; all bins' background."""
    done, total = 0, 0.0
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


def bins_with_counts(data: Sinograms, enough: float) -> int:
    """Their number, or any part of it above ``enough``. Too many to hold are refused."""
    count = 0
    for number in tracked(range(len(data.segments)), "Counting the bins"):
        for time in range(data.times):
            with np.errstate(all="ignore"):
                count += int(np.count_nonzero(data.stored(number, time) > 0))
            if count > enough:
                return count
            try:
                check_events(count)
            except InputError:
                beyond = f"the limit of {MAX_EVENTS:,}" if count > MAX_EVENTS else "the free memory"
                raise InputError(
                    f"at least {count:,} of its bins have counts, which is beyond {beyond}. "
                    "Set data.binned=true, or mash it with STIR's SSRB."
                ) from None
    return count
