"""From 3-D sinograms to a scan: mashed sinograms, or a list of the bins that have counts."""

import math
from itertools import islice

from torchpet.errors import InputError
from torchpet.physics.binning.cost import most_events
from torchpet.physics.consistency.corrections import check_factors
from torchpet.physics.consistency.time_of_flight import sign_note
from torchpet.physics.omissions import NO_ATTENUATION, NO_NORM, NO_SCATTER
from torchpet.physics.sinograms.acquisition import PerBin, SinogramAcquisition
from torchpet.physics.sinograms.corrections import Corrections
from torchpet.physics.sinograms.layout import Sinograms
from torchpet.physics.sinograms.listed import bins_with_counts, listed_scan
from torchpet.physics.sinograms.mashed import mashed_scan
from torchpet.physics.sinograms.mashing import Mashing
from torchpet.scan import Scan
from torchpet.scan.workload import announce

_NO_RANDOMS = "There is no data.delayeds or data.background, so randoms count as activity."


def scan_of_sinograms(acquisition: SinogramAcquisition, binned: bool | str) -> Scan:
    """``binned`` is true, false, or ``auto`` for whichever makes a gradient quicker."""
    form = _mashing_or_length(acquisition, binned)
    corrections = Corrections(acquisition)
    if isinstance(form, Mashing):
        scan = mashed_scan(acquisition, corrections, form)
    else:
        scan = listed_scan(acquisition, corrections, form)
    if acquisition.factors is not None:
        _check_factors(acquisition.data, acquisition.prompts, corrections)
    notes = sign_note(scan)
    if acquisition.factors is None:
        notes += [NO_NORM] + [NO_ATTENUATION] * (acquisition.mu_map is None)
    if acquisition.background is None:
        notes += [NO_SCATTER] + [_NO_RANDOMS] * (acquisition.delayeds is None)
    return scan.with_bins(notes=tuple(notes))


def _mashing_or_length(acquisition: SinogramAcquisition, binned: bool | str) -> Mashing | int:
    """How the sinograms will be mashed, or else the length of their list. It is announced."""
    data, grid = acquisition.data, acquisition.grid
    has_tof, is_volume = data.flight is not None, len(grid.shape) == 3
    if binned is True and not is_volume:
        raise InputError("data.binned=true needs a grid of several planes. Leave it out.")
    mashing = Mashing(data, grid, acquisition.mu_map) if binned and is_volume else None
    most = math.inf if mashing is None else most_events(grid, mashing.live_bins, has_tof)
    length = 0 if binned is True else bins_with_counts(data, most)
    if mashing is not None and (binned is True or length > most):
        announce(grid, bins=math.prod(mashing.shape), tof=has_tof)
        return mashing
    announce(grid, events=length, tof=has_tof)
    return length


def _check_factors(data: Sinograms, prompts: PerBin, corrections: Corrections) -> None:
    """Judge them by the largest segment, at the middle time of flight."""
    number, time = data.segments.index(max(data.segments)), data.times // 2
    bins = next(islice(corrections.by_time(number), time, None))
    check_factors(prompts.read(number, time, ..., bins.live) * bins.live, bins.factors)
