"""The reader of PETSIRD's binary files, through the ``petsird`` package."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import parsing
from torchpet.io.scans.lists.acquisitions import scan_of_list
from torchpet.io.scans.lists.petsird_dead_time import LiveFractions
from torchpet.io.scans.lists.petsird_scanner import Flight, ModularScanner, flight_of, type_pairs
from torchpet.io.scans.lists.signatures import opening
from torchpet.io.scans.options import Kind, Options
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.events import EventPiece, Selection
from torchpet.progress import tracked
from torchpet.scan import Scan

_SIGNATURE, _KIND = b"yardl", "a binary PETSIRD file"
_STEP = 2**20  # bytes between two reports of progress, and two estimates of the list's length
_STILL = 1e-3  # the most by which a transform's entries differ between positions that count as one
_UNMOVED = np.eye(3, 4)
_MIXED_FLIGHT = (
    "The types of module differ in their TOF bins or resolution, so the time of flight is not used."
)
_SURPLUS = "Events listed under module types that are unknown or out of order are left out."

_Moves = list[tuple[float, np.ndarray]]  # from which second on each position holds


def is_petsird(path: Path, options: Options) -> bool:
    return opening(path, len(_SIGNATURE)) == _SIGNATURE or path.suffix.lower() == ".petsird"


def read_petsird(path: Path, options: Options) -> Scan:
    options.require_usable(Kind.PETSIRD)
    return scan_of_list(decode_petsird(path, options), options)


def decode_petsird(path: Path, options: Options) -> Acquisition:
    with parsing(path, _KIND), path.open("rb") as file, np.errstate(all="ignore"):
        info = _reader(file).read_header().scanner
        events = PetsirdEvents(path, info)
        grid = events.scanner.grid
        if info.gantry_alignment is not None:
            alignment = np.vstack([info.gantry_alignment.matrix, [0, 0, 0, 1]])
            grid = replace(grid, placement=alignment @ grid.affine)
    acquisition = Acquisition(events.scanner, events, grid, per_second=True, has_usual_grid=True)
    edges = [float(edge) for bins in info.event_energy_bin_edges for edge in bins.edges]
    if len(edges) > 1:  # all its windows are counted together
        acquisition.energy_window = min(edges), max(edges)
    if resolutions := [float(x) for x in info.energy_resolution_at_511 if x > 0]:
        acquisition.energy_resolution = sum(resolutions) / len(resolutions)
    if (flight := events.flight) is not None:
        acquisition.tof_fwhm, acquisition.tof_bin = flight.fwhm, flight.width
        acquisition.tof_window = flight.width * len(flight.centres)
    return acquisition


class PetsirdEvents:
    """An ``EventSource``. The file has no index, so only a pass tells its span and length."""

    def __init__(self, path: Path, info: Any) -> None:
        self._path, self.scanner, self.length = path, ModularScanner(info), 0
        self.span: tuple[float, float] | None = None
        types = type_pairs(len(self.scanner.sizes))
        self._flights = {pair: flight_of(info, *pair) for pair in types}
        flight = self._flights[0, 0]
        self._alike = all(flight.matches(other) for other in self._flights.values())
        self.flight = flight if self._alike and len(flight.centres) > 1 else None

    def pieces(self, selection: Selection) -> Iterator[EventPiece]:
        blocks = _Blocks(self.scanner, self._flights, selection)
        with parsing(self._path, _KIND), self._path.open("rb") as file:
            reader = _reader(file)
            reader.read_header()
            for block in self._followed(reader.read_time_blocks(), file, selection):
                for piece in blocks.add(block):
                    yield piece._replace(tof=None) if self.flight is None else piece
            span, frame, window = blocks.span, blocks.frame, selection.window
            self.span = span if span[0] < span[1] else None
            if not selection.chosen_events:
                return
            with np.errstate(all="ignore"):
                _refuse_movement(blocks.bed, blocks.gantry, frame)
        blocks.live.finish()
        notes = blocks.notes | (set() if self._alike else {_MIXED_FLIGHT})
        if window is not None:
            if frame != (max(window[0], span[0]), min(window[1], span[1])):
                notes.add(f"The frame is of whole time blocks: {frame[0]:g} to {frame[1]:g} s.")
            selection.window = np.array(frame)
        selection.notes += sorted(notes)

    def _followed(self, blocks: Any, file: BinaryIO, selection: Selection) -> Iterator[Any]:
        """The blocks' contents, with progress shown by the place in the file."""
        blocks, first, size = iter(blocks), file.tell(), self._path.stat().st_size
        for goal in tracked(range(first + _STEP, size + 2 * _STEP, _STEP), "Reading the list"):
            while file.tell() < goal:
                if (block := next(blocks, None)) is None:
                    self.length = selection.events
                    return
                yield block.value
            self.length = selection.events * (size - first) // (file.tell() - first)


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


def _lists(block: Any) -> Iterator[tuple[bool, tuple[int, int], list[Any]]]:
    """Whether they are delayed, their two types of module, and the events, where there are any."""
    for is_delayed, rows in ((False, block.prompt_events), (True, block.delayed_events)):
        for one, row in enumerate(rows):
            yield from ((is_delayed, (one, other), some) for other, some in enumerate(row) if some)


def _decoded(
    events: list[Any], types: tuple[int, int], scanner: ModularScanner, flight: Flight
) -> tuple[np.ndarray, np.ndarray]:
    """The events' crystals, and their offsets toward the second."""
    rows = np.array([(*event.detection_bins, event.tof_idx) for event in events], np.int64)
    limits = (*scanner.sizes[[*types]], len(flight.centres))
    if (beyond := rows >= limits).any():
        event, column = np.argwhere(beyond)[0]
        raise InputError(
            f"an event has the {'TOF' if column == 2 else 'detection'} bin "
            f"{rows[event, column]:,}, out of range: there are {limits[column]:,}, counted from 0."
        )
    pairs = rows[:, :2] + scanner.starts[[*types]]
    return pairs.astype(np.int32), flight.centres[rows[:, 2]].astype(np.float32)


class _Blocks:
    """Takes in a file's time blocks. ``span`` is of all events, and ``frame`` of those kept."""

    def __init__(
        self, scanner: ModularScanner, flights: dict[tuple[int, int], Flight], selection: Selection
    ) -> None:
        self._scanner, self._flights, self._selection = scanner, flights, selection
        self.notes: set[str] = set()
        self.span = self.frame = (math.inf, -math.inf)
        self.live = LiveFractions(scanner, selection.window)
        self.bed: _Moves = []
        self.gantry: _Moves = []

    def add(self, block: Any) -> Iterator[EventPiece]:
        kind, interval = type(block).__name__, block.time_interval
        start, stop = interval.start / 1000, interval.stop / 1000
        if kind == "EventTimeBlock":
            yield from self._events(block, start, stop)
        elif kind == "BedMovementTimeBlock":
            self.bed.append((start, block.transform.matrix))
        elif kind == "GantryMovementTimeBlock":
            self.gantry.append((start, np.array([each.matrix for each in block.transforms])))
        elif kind == "DeadTimeTimeBlock":
            self.live.add(block.alive_time_fractions, start, stop)

    def _events(self, block: Any, start: float, stop: float) -> Iterator[EventPiece]:
        if stop < start:
            raise InputError("a block of its events ends before it starts, so it is damaged.")
        selection, middle = self._selection, (start + stop) / 2
        self.span = min(self.span[0], start), max(self.span[1], stop)
        if selection.includes(np.array([middle]))[0]:
            self.frame = min(self.frame[0], start), max(self.frame[1], stop)
        for is_delayed, types, events in _lists(block):
            if types not in self._flights:  # the package's own example file has such lists
                self.notes.add(_SURPLUS)
                continue
            time, delayed = np.full(len(events), middle), np.full(len(events), is_delayed)
            chosen, rows = selection.choose(time, delayed)
            if chosen.any():
                pairs, offsets = _decoded(events, types, self._scanner, self._flights[types])
                yield EventPiece(pairs, delayed, time, offsets, rows)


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
