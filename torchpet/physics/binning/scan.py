"""From a list-mode acquisition to a scan of oblique sinograms."""

import math
from collections.abc import Iterator

import numpy as np

from torchpet.errors import InputError, number
from torchpet.errors.limits import MAX_VALUES, check_size
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.binning.bins import Binning
from torchpet.physics.binning.centroids import centroid_lines
from torchpet.physics.binning.histogram import Histogram
from torchpet.physics.binning.sums import pair_sums
from torchpet.physics.binning.widths import body_radius, tof_bins, widths
from torchpet.physics.consistency.time_of_flight import refuse_picoseconds, sign_note
from torchpet.physics.events import EventPiece, Selection, joined
from torchpet.physics.frames import frame_of
from torchpet.physics.lines import attenuated
from torchpet.physics.list_checks import omission_notes, tof_window, unrecorded_note
from torchpet.physics.randoms import singles_of
from torchpet.physics.rings import Rings, Unbinnable
from torchpet.physics.sensitivity import back_projected
from torchpet.scan import Events, Scan
from torchpet.scan.timing import Timing
from torchpet.scan.workload import announce

_CHECKED = 2**18  # the first events, on which the time of flight is checked
_BESIDE = 1 / 3  # of the trues and scatter: more beside the bins than scatter explains


def binning_of(acquisition: Acquisition, offsets: np.ndarray | None) -> Binning:
    """The bins for a list, some of whose events have these TOF ``offsets``."""
    grid, tof = acquisition.grid, None
    if len(grid.shape) < 3:
        raise Unbinnable("its grid is 2-D")
    rings = Rings(acquisition.scanner)
    radius = min(body_radius(grid, acquisition.mu_map), rings.radius)
    if offsets is not None:
        timing = Timing(offsets.shape, offsets, acquisition.tof_fwhm, acquisition.tof_bin)
        window = number("tof_window", acquisition.tof_window or 0, least=0)
        tof = tof_bins(radius, timing.fwhm, window, timing.bin, offsets)
    binning = Binning(acquisition.scanner, rings, widths(rings, grid, radius, tof), tof)
    if (bins := math.prod(binning.shape)) > MAX_VALUES:
        raise Unbinnable(f"it would have {bins:,} bins, beyond the limit of {MAX_VALUES:,}")
    return binning


def binned_scan(
    acquisition: Acquisition, binning: Binning, selection: Selection, pieces: Iterator[EventPiece]
) -> Scan:
    """The scan of the ``pieces`` of one pass over the list, which ``selection`` follows."""
    grid, tof, mu_map = acquisition.grid, binning.tof, acquisition.mu_map
    announce(grid, bins=math.prod(binning.shape), tof=tof is not None)
    check_size("The binned scan", binning.shape)
    histogram, first = _counted(acquisition, binning, pieces)
    frame = frame_of(acquisition, selection)
    delayeds = selection.chosen_events - selection.chosen_prompts
    notes = [*acquisition.notes, *selection.notes]
    notes += unrecorded_note(histogram.unrecorded, selection.chosen_prompts)
    notes += _beside_note(histogram, selection.chosen_prompts - delayeds)
    notes += omission_notes(acquisition, delayeds > 0)

    singles = singles_of(acquisition.scanner, histogram.delayeds_by_crystal) if delayeds else None
    if singles is not None and tof is not None:
        singles *= math.sqrt(tof.width / tof_window(acquisition))
    sums = pair_sums(binning, singles)
    geometry, factors = centroid_lines(binning, sums), sums.norm
    factors *= acquisition.calibration * frame.exposure
    scan = Scan(
        histogram.counts,
        geometry=geometry,
        grid=grid,
        factors=factors,
        background=sums.randoms,
        truth=acquisition.truth,
        activity_unit=acquisition.activity_unit,
    )
    if mu_map is not None:
        scan = attenuated(scan, mu_map, scatter_left_in=True)
    return scan.with_bins(notes=(*_sign_note(acquisition, scan, first), *notes))


def _counted(
    acquisition: Acquisition, binning: Binning, pieces: Iterator[EventPiece]
) -> tuple[Histogram, EventPiece]:
    """The histogram, and the first events. A time of flight in ps is refused once those are in."""
    histogram, held, room = Histogram(binning), [], _CHECKED
    for piece in pieces:
        histogram.add(piece)
        held.append(piece.where(slice(room)))
        if (room := room - len(piece.pairs)) <= 0:
            break
    first = joined(held)
    refuse_picoseconds(first, acquisition.scanner, acquisition.tof_fwhm)
    for piece in pieces:
        histogram.add(piece)
    if not histogram.counts.any():
        unrecorded_note(histogram.unrecorded, histogram.unrecorded + histogram.beside[0])
        raise InputError("none of its prompts comes near the grid, which is centred on the origin.")
    return histogram, first


def _beside_note(histogram: Histogram, trues: int) -> list[str]:
    prompts, delayeds = histogram.beside.tolist()
    if not prompts - delayeds > _BESIDE * trues > 0 or not histogram.delayeds_by_crystal.any():
        return []
    return [
        f"{(prompts - delayeds) / trues:.0%} of the counts, randoms aside, come from beyond the "
        "grid, and are left out. Check that the grid holds all the activity."
    ]


def _sign_note(acquisition: Acquisition, scan: Scan, first: EventPiece) -> list[str]:
    """The first prompts as a list, with the sensitivity of the bins."""
    prompts = first.where(~first.delayed)
    if prompts.tof is None or not len(prompts.tof):
        return []
    timing = prompts.tof, acquisition.tof_fwhm, acquisition.tof_bin
    events = Events(acquisition.scanner.crystals, prompts.pairs, *timing)
    assert scan.factors is not None
    seen = back_projected(scan.geometry, scan.grid, scan.factors)
    return sign_note(
        scan.with_bins(geometry=events, counts=np.ones(events.shape), sensitivity=seen)
    )
