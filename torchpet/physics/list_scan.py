"""From a list-mode acquisition to a scan: the events' factors and background, and sensitivity."""

import numpy as np

from torchpet.errors import InputError
from torchpet.physics.acquisition import Acquisition, PerEvent
from torchpet.physics.consistency.mu_map import check_lines
from torchpet.physics.consistency.time_of_flight import refuse_picoseconds, sign_note
from torchpet.physics.events import EventPiece, Selection
from torchpet.physics.frames import Frame, frame_of
from torchpet.physics.list_checks import (
    omission_notes,
    require_prompts,
    tof_window,
    unrecorded_note,
)
from torchpet.physics.pairs import PairModel
from torchpet.physics.randoms import singles
from torchpet.physics.ring_sensitivity import ring_sensitivity, rings_if_quicker
from torchpet.physics.sensitivity import CoincidentPairs, SensitivitySum
from torchpet.physics.shards import gathered
from torchpet.progress import tracked
from torchpet.ranks.place import Readers
from torchpet.scan import Events, Scan
from torchpet.scan.checks import as_real, checked_bins
from torchpet.scan.geometry import ranges
from torchpet.scan.pools import Sample
from torchpet.scan.workload import announce


def scan_of_events(
    acquisition: Acquisition,
    window: np.ndarray | Selection | None = None,
    ranks: Readers | None = None,
) -> Scan:
    """The scan of the events from ``window[0]`` up to ``window[1]`` seconds, or of all.

    A pass that has begun gives its ``Selection`` as the ``window``.

    Of several ``ranks``, each gets its shard of the events. The sensitivity, the sample of lines
    and the background's total are summed over the ranks, so they are those of the whole list.
    """
    ranks = ranks or Readers()
    selection = window if isinstance(window, Selection) else Selection(window)
    scanner, supplied = acquisition.scanner, acquisition.supplied
    has_own_background = supplied.background is not None or supplied.scatter is not None
    needs_rows = has_own_background or supplied.factors is not None
    events = gathered(acquisition.events, selection, ranks, ["time", *["rows"] * (not needs_rows)])
    frame = frame_of(acquisition, selection)
    require_prompts(selection.chosen_prompts, ranks.size)
    announce(acquisition.grid, events=selection.chosen_prompts, tof=events.tof is not None)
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
        notes += unrecorded_note(unrecorded, selection.chosen_prompts)
    else:
        factors = model.scale * _of_prompts("factors", supplied.factors, prompts, selection)
    background, total = _background(acquisition, frame, selection, prompts, randoms)

    sensitivity, sample = _all_lines(acquisition, model, selection.chosen_prompts, ranks)
    notes += omission_notes(acquisition, bool(total))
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
    scanner, sensitivity = acquisition.scanner, None if supplied is None else model.scale * supplied
    pairs = CoincidentPairs(scanner, grid, prompts if supplied is None else None)
    if supplied is None and (rings := rings_if_quicker(model, grid, pairs)):
        sensitivity = ranks.sum(ring_sensitivity(model, rings, grid, ranks.rank, ranks.size))
        pairs = CoincidentPairs(scanner, grid, None)
    total = SensitivitySum(grid, pairs.count, ranks.rank)
    add = total.add if sensitivity is None else total.add_to_sample
    for a, b in pairs.batches(ranks.rank, ranks.size):
        add(model.lines(a, b, pairs.chance))
    sample = Sample.of(ranks.stacked(total.sample))
    if supplied is not None:
        sample = sample._replace(factors=np.full(len(sample.chance), np.nan))
    return ranks.sum(total.sensitivity) if sensitivity is None else sensitivity, sample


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
        background *= (acquisition.tof_bin or 1.0) / tof_window(acquisition)
    if supplied.scatter is None:
        return background, total
    return background + _of_prompts("data.background", supplied.scatter, prompts, selection), None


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
