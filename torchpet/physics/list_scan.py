"""From a list-mode acquisition to a scan: the events' factors and background, and sensitivity."""

import numpy as np

from torchpet.errors import InputError
from torchpet.physics.acquisition import Acquisition, PerEvent
from torchpet.physics.consistency.mu_map import check_lines
from torchpet.physics.consistency.time_of_flight import refuse_picoseconds, sign_note
from torchpet.physics.events import EventPiece, Selection
from torchpet.physics.frames import Frame, frame_of
from torchpet.physics.omissions import NO_ATTENUATION, NO_NORM, NO_SCATTER
from torchpet.physics.pairs import PairModel
from torchpet.physics.randoms import singles
from torchpet.physics.sensitivity import CoincidentPairs, SensitivitySum
from torchpet.physics.shards import gathered
from torchpet.progress import tracked
from torchpet.ranks.place import Readers
from torchpet.scan import Events, Scan
from torchpet.scan.checks import as_real, checked_bins
from torchpet.scan.geometry import ranges
from torchpet.scan.pools import Sample

_NO_RANDOMS = "There are no delayed coincidences, so randoms count as activity."
_UNRECORDED = (0.001, 0.05)  # fractions of events on pairs that cannot count: noted, and refused


def scan_of_events(
    acquisition: Acquisition, window: np.ndarray | None = None, ranks: Readers | None = None
) -> Scan:
    """The scan of the events from ``window[0]`` up to ``window[1]`` seconds, or of all.

    Of several ``ranks``, each gets its shard of the events. The sensitivity, the sample of lines
    and the background's total are summed over the ranks, so they are those of the whole list.
    """
    ranks, selection = ranks or Readers(), Selection(window)
    scanner, supplied = acquisition.scanner, acquisition.supplied
    has_own_background = supplied.background is not None or supplied.scatter is not None
    needs_rows = has_own_background or supplied.factors is not None
    events = gathered(acquisition.events, selection, ranks, ["time", *["rows"] * (not needs_rows)])
    frame = frame_of(acquisition, selection)
    _require_prompts(selection.chosen_prompts, ranks.size)
    refuse_picoseconds(events, scanner, acquisition.tof_fwhm)
    prompts, delayeds = events.where(~events.delayed), events.pairs[events.delayed]
    del events
    timing = prompts.tof, acquisition.tof_fwhm, acquisition.tof_bin
    geometry = Events(scanner.crystals, prompts.pairs, *timing)
    rates = singles(scanner, delayeds[: len(delayeds) * (supplied.background is None)], ranks)
    model = PairModel(scanner, acquisition.calibration * frame.exposure, acquisition.mu_map, rates)
    notes = [*acquisition.notes, *selection.notes]

    factors, randoms = np.empty((2, *geometry.shape))
    for part in tracked(ranges(geometry.shape), "Correcting the events"):
        a, b = geometry.pairs[part].T
        own, recorded = model.lines(a, b), scanner.coincident(a, b)
        factors[part], randoms[part] = own.factors * recorded, own.background * recorded
    if supplied.factors is None:
        unrecorded = int(ranks.total(int(np.count_nonzero(factors == 0))))
        notes += _unrecorded(unrecorded, selection.chosen_prompts)
    else:
        factors = model.scale * _of_prompts("factors", supplied.factors, prompts, selection)
    background, total = _background(acquisition, frame, selection, prompts, randoms)

    sensitivity, sample = _all_lines(acquisition, model, selection.chosen_prompts, ranks)
    if supplied.sensitivity is None:
        notes += [NO_NORM] * (not scanner.has_norm) + [NO_ATTENUATION] * (model.mu_map is None)
    if not has_own_background:
        notes += [NO_SCATTER] + [_NO_RANDOMS] * (not total)
    unknown = np.full(len(sample.chance), np.nan)
    scan = Scan(
        np.ones(geometry.shape),
        geometry=geometry,
        grid=acquisition.grid,
        factors=factors,
        background=background if ranks.total(bool(background.any())) else None,
        truth=acquisition.truth,
        activity_unit=acquisition.activity_unit,
        sensitivity=sensitivity,
        background_total=total,
        sample=(sample._replace(background=unknown) if has_own_background else sample).table(),
        tof_window=None if prompts.tof is None else acquisition.tof_window or None,
        mu_map=acquisition.mu_map,
    )
    if ranks.rank == 0:
        factors, randoms = sample.factors / ranks.size, sample.background / ranks.size
        as_this_shard_sees_them = sample._replace(factors=factors, background=randoms).table()
        check_lines(scan, as_this_shard_sees_them, scatter_left_in=True)
        notes = [*sign_note(scan), *notes]
    return scan.with_bins(notes=tuple(notes))


def _all_lines(
    acquisition: Acquisition, model: PairModel, prompts: int, ranks: Readers
) -> tuple[np.ndarray, Sample]:
    """The sensitivity, and a sample of the scanner's lines with their factors and randoms."""
    supplied, grid = acquisition.supplied.sensitivity, acquisition.grid
    pairs = CoincidentPairs(acquisition.scanner, grid, prompts if supplied is None else 0)
    total = SensitivitySum(grid, pairs.count, ranks.rank)
    add = total.add if supplied is None else total.add_to_sample
    for a, b in pairs.batches(ranks.rank, ranks.size):
        add(model.lines(a, b, pairs.chance))
    if supplied is None:
        return ranks.sum(total.sensitivity), Sample.of(ranks.stacked(total.sample))
    sample = Sample.of(ranks.stacked(total.sample))
    return model.scale * supplied, sample._replace(factors=np.full(len(sample.chance), np.nan))


def _background(
    acquisition: Acquisition,
    frame: Frame,
    selection: Selection,
    prompts: EventPiece,
    randoms: np.ndarray,
) -> tuple[np.ndarray, float | None]:
    """At each prompt, and on all lines if that is known. ``randoms`` are of each prompt's pair."""
    supplied, background = acquisition.supplied, randoms
    total: float | None = selection.chosen_events - selection.chosen_prompts
    if supplied.background is not None:
        whole = _of_prompts("background", supplied.background, prompts, selection)
        background, total = frame.fraction * whole, supplied.background_total
        total = None if total is None else frame.fraction * total
    elif total and prompts.tof is not None:
        background *= _fraction_of_the_window(acquisition)
    if supplied.scatter is None:
        return background, total
    return background + _of_prompts("data.background", supplied.scatter, prompts, selection), None


def _require_prompts(prompts: int, ranks: int) -> None:
    if not prompts:
        raise InputError("it has no prompts in that time. Check data.time, and what is delayed.")
    if prompts < ranks:
        raise InputError(f"it has too few events for {ranks} ranks. Check data.time, or use fewer.")


def _of_prompts(
    name: str, values: PerEvent, prompts: EventPiece, selection: Selection
) -> np.ndarray:
    """An array may have a value for every event of the file, or for every prompt."""
    assert prompts.rows is not None
    for rows, size in zip(prompts.rows.T, (selection.events, selection.prompts), strict=True):
        if values.size == size:
            return checked_bins(name, as_real(name, values.take(rows)), None)
    raise InputError(
        f"{name} has {values.size:,} values, but the file has {selection.events:,} events, of "
        f"which {selection.prompts:,} are prompts. Give one for each."
    )


def _fraction_of_the_window(acquisition: Acquisition) -> float:
    """Of a pair's randoms: in one bin of the time of flight, or in a mm of it."""
    if not (window := acquisition.tof_window or 0) > 0:
        raise InputError(
            "it has delayeds and tof, but no tof_window. Give the whole length, in mm, over "
            "which randoms spread."
        )
    return (acquisition.tof_bin or 1.0) / window


def _unrecorded(count: int, events: int) -> list[str]:
    words = f"{count / events:.1%} of the events lie on dead crystals or pairs out of coincidence"
    if count > _UNRECORDED[1] * events:
        raise InputError(f"{words}. The norm or the layout may be another scanner's.")
    return [f"{words}, and are left out."] * (count > _UNRECORDED[0] * events)
