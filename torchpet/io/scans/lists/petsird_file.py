"""The reader of PETSIRD's binary files, through the ``petsird`` package."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import parsing
from torchpet.io.progress import tracked
from torchpet.io.scans.lists.petsird_scanner import Flight, ModularScanner, flight_of, type_pairs
from torchpet.io.scans.lists.physics import OPTIONS
from torchpet.io.scans.lists.recording import Recording, opening
from torchpet.io.scans.options import Options
from torchpet.scan import Scan
from torchpet.scan.scanner import EventList

_SIGNATURE = b"yardl"
_STEP = 2**20  # bytes between two reports of progress, and two estimates of the list's length
_STILL = 1e-3  # the most by which a transform's entries differ between positions that count as one
_UNMOVED = np.eye(3, 4)
_MIXED_FLIGHT = (
    "The types of module differ in their TOF bins or resolution, so the time of flight is not used."
)
_DEAD_TIME = "The file's dead time is not corrected for, so the activity is understated."

_Moves = list[tuple[float, np.ndarray]]  # from which second on each position holds


def is_petsird(path: Path, options: Options) -> bool:
    return opening(path, len(_SIGNATURE)) == _SIGNATURE or path.suffix.lower() == ".petsird"


def read_petsird(path: Path, options: Options) -> Scan:
    options.allow_only(OPTIONS, "a PETSIRD file")
    recording = Recording(options)
    return recording.scan(petsird_events(path, recording))


def petsird_events(path: Path, recording: Recording) -> EventList:
    with parsing(path, "a binary PETSIRD file"), path.open("rb") as file, np.errstate(all="ignore"):
        reader = _reader(file)
        info = reader.read_header().scanner
        scanner = ModularScanner(info)
        flights = {pair: flight_of(info, *pair) for pair in type_pairs(len(scanner.sizes))}
        flight = flights[0, 0]
        alike = all(flight.matches(other) for other in flights.values())
        has_tof, notes = alike and len(flight.centres) > 1, [_MIXED_FLIGHT] * (not alike)

        span = frame = (math.inf, -math.inf)
        moves: dict[str, _Moves] = {"bed": [], "gantry": []}
        for block in _followed(reader.read_time_blocks(), file, path.stat().st_size, recording):
            kind, interval = type(block).__name__, block.time_interval
            start, stop = interval.start / 1000, interval.stop / 1000
            if kind == "EventTimeBlock":
                if stop < start:
                    raise InputError("a block of its events ends before it starts: it is damaged.")
                span, middle = (min(span[0], start), max(span[1], stop)), (start + stop) / 2
                if recording.start <= middle < recording.end:
                    frame = min(frame[0], start), max(frame[1], stop)
                _record(block, middle, scanner, flights, has_tof, recording)
            elif kind == "BedMovementTimeBlock":
                moves["bed"].append((start, block.transform.matrix))
            elif kind == "GantryMovementTimeBlock":
                moves["gantry"].append((start, np.array([t.matrix for t in block.transforms])))
            elif kind == "DeadTimeTimeBlock" and _DEAD_TIME not in notes:
                notes.append(_DEAD_TIME)

        grid = scanner.grid
        if info.gantry_alignment is not None:
            alignment = np.vstack([info.gantry_alignment.matrix, [0, 0, 0, 1]])
            grid = replace(grid, placement=alignment @ grid.affine)
        events = recording.events(scanner, span if span[0] < span[1] else None, grid=grid)
        _refuse_movement(moves["bed"], moves["gantry"], frame)
    if recording.options.time is not None:
        if frame != (max(recording.start, span[0]), min(recording.end, span[1])):
            notes.append(f"The frame is of whole time blocks: {frame[0]:g} to {frame[1]:g} s.")
        recording.options = replace(recording.options, time=list(frame))
    if has_tof:
        events.tof_fwhm, events.tof_bin = flight.fwhm, flight.width
        events.tof_window = flight.width * len(flight.centres)
    return replace(events, notes=tuple(notes))


def _reader(file: BinaryIO) -> Any:
    try:
        import petsird
    except ImportError:
        raise InputError(
            "it is a PETSIRD file, which needs the petsird package. "
            "Install it with: pip install 'torchpet[petsird]'"
        ) from None
    try:
        return petsird.BinaryPETSIRDReader(file)
    except RuntimeError as error:
        if "schema" not in str(error):
            raise
        raise InputError(
            "its version of PETSIRD is not that of the installed petsird package, or it is "
            "damaged. Export it again with that version."
        ) from None


def _followed(blocks: Any, file: BinaryIO, size: int, recording: Recording) -> Iterator[Any]:
    """The blocks' contents, with progress shown by the place in the file."""
    blocks, first = iter(blocks), file.tell()
    for goal in tracked(range(first + _STEP, size + 2 * _STEP, _STEP), "Reading the list"):
        while file.tell() < goal:
            if (block := next(blocks, None)) is None:
                return
            yield block.value
        recording.expect(recording.count * (size - first) // (file.tell() - first))


def _record(
    block: Any,
    middle: float,
    scanner: ModularScanner,
    flights: dict[tuple[int, int], Flight],
    has_tof: bool,
    recording: Recording,
) -> None:
    for is_delayed, lists in enumerate((block.prompt_events, block.delayed_events)):
        for one, other, events in (
            (i, j, events) for i, row in enumerate(lists) for j, events in enumerate(row) if events
        ):
            time, delayed = np.full(len(events), middle), np.full(len(events), bool(is_delayed))
            if not recording.choose(time, delayed).any():
                continue
            if (one, other) not in flights:
                raise InputError(
                    f"it has events for the module types {one} and {other}, out of range or out "
                    "of order. Export it again."
                )
            centres = flights[one, other].centres
            rows = np.array([(*event.detection_bins, event.tof_idx) for event in events], np.int64)
            limits = (scanner.sizes[one], scanner.sizes[other], len(centres))
            if (beyond := rows >= limits).any():
                event, column = np.argwhere(beyond)[0]
                raise InputError(
                    f"an event at {middle:g} s has the {'TOF' if column == 2 else 'detection'} bin "
                    f"{rows[event, column]:,}, out of range: there are {limits[column]:,}, counted "
                    "from 0."
                )
            pairs = (rows[:, :2] + scanner.starts[[one, other]]).astype(np.int32)
            tof = {"tof": centres[rows[:, 2]].astype(np.float32)} if has_tof else {}
            recording.keep(pairs=pairs, delayed=delayed, time=time, **tof)


def _refuse_movement(bed: _Moves, gantry: _Moves, frame: tuple[float, float]) -> None:
    """The bed may stand anywhere, but the crystals must be where the header has them."""

    def in_force(moves: _Moves) -> list[np.ndarray]:
        moves = sorted(moves, key=lambda move: move[0])
        before = [_UNMOVED, *(place for start, place in moves if start <= frame[0])]
        return [before[-1], *(place for start, place in moves if frame[0] < start < frame[1])]

    places = in_force(bed)
    if not all(np.allclose(place, places[0], 0, _STILL) for place in places):
        raise InputError(
            "its bed moves during the scan, which is not supported. Choose a time in which it "
            "stands still with data.time."
        )
    if not all(np.allclose(place, _UNMOVED, 0, _STILL) for place in in_force(gantry)):
        raise InputError("its gantry moves from its reference position, which is not supported.")
