"""The reader of SAFIR's lists: 64-bit words, and a crystal map in text."""

import warnings
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import existing, naming, read_text
from torchpet.io.scans.lists.acquisitions import scan_of_list
from torchpet.io.scans.lists.crystals import centred, unit_area
from torchpet.io.scans.lists.signatures import opening
from torchpet.io.scans.lists.words import WordEvents, Words
from torchpet.io.scans.options import Kind, Options
from torchpet.io.tables import read_table
from torchpet.physics.acquisition import Acquisition
from torchpet.scan import Scan
from torchpet.scan.events import checked_crystals
from torchpet.scan.scanner import Scanner

_SIGNATURES = (b"SAFIR CListModeData", b"MUPET CListModeData")
_HEADER_BYTES = 32
_WORDS = Words(
    "<u8",
    is_event=lambda words: words >> 63 == 0,
    is_delayed=lambda words: words >> 62 == 1,
    is_tick=lambda words: words >> 63 == 1,
    clock_bits=48,
)
# Of the ring, the detector and the layer: how many values it has, and each photon's lowest bit.
_SIZES, _SHIFTS = (2**8, 2**16, 2**4), ((0, 8), (16, 32), (48, 52))
_MOST_MAP_BYTES = 64 * 2**20
_COLUMNS = "Give a row for each crystal: ring, detector, layer if there are several, x, y and z."


def is_safir(path: Path, options: Options) -> bool:
    return opening(path, _HEADER_BYTES).startswith(_SIGNATURES) or path.suffix.lower() == ".safir"


def read_safir(path: Path, options: Options) -> Scan:
    options.require_usable(Kind.SAFIR)
    return scan_of_list(decode_safir(path, options), options)


def decode_safir(path: Path, options: Options) -> Acquisition:
    if not opening(path, _HEADER_BYTES).startswith(_SIGNATURES):
        raise InputError("it does not begin as a SAFIR list does. Copy or export it again.")
    if options.crystal_map is None:
        raise InputError("it is a SAFIR list, which needs its crystal map. Set data.crystal_map.")
    with naming(location := existing(options.crystal_map)):
        keys, places = read_crystal_map(location)
        crystals, grid = centred(places)
        scanner = Scanner(crystals, area=unit_area(crystals))

    def pairs_of(words: np.ndarray) -> np.ndarray:
        signed = words.view("<i8")[:, None]
        fields = [signed >> at & size - 1 for at, size in zip(_SHIFTS, _SIZES, strict=True)]
        wanted = np.ravel_multi_index(fields, _SIZES)
        pairs = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        if len(missing := wanted[keys[pairs] != wanted]):
            raise InputError(
                f"an event is at {_crystal(missing[0])}, out of range of {location.name}. The map "
                "is another scanner's or is cut short, or the list is damaged."
            )
        return pairs.astype(np.int32)

    events = WordEvents(path, _HEADER_BYTES, _WORDS, pairs_of)
    return Acquisition(scanner, events, grid, per_second=True, has_usual_grid=True)


def read_crystal_map(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A key for each crystal's ring, detector and layer, in rising order, and its x, y and z."""
    lines = read_text(path, _MOST_MAP_BYTES).splitlines()
    try:  # The format's own form comes first, and then a spreadsheet's.
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(lines, ndmin=2)
    except ValueError:
        table = read_table(path, below_thousand=True)
    if not table.size:
        raise InputError(f"it has no rows of numbers. {_COLUMNS}")
    if table.shape[1] not in (5, 6):
        raise InputError(f"it has {table.shape[1]} columns. {_COLUMNS}")
    if table.shape[1] == 5 and np.isin(table[:, 2], range(_SIZES[2])).all():
        raise InputError(f"its third column holds layers, so x, y or z is missing. {_COLUMNS}")
    numbers = np.pad(table[:, :-3], ((0, 0), (0, 6 - table.shape[1])))
    if not ((numbers == np.rint(numbers)) & (numbers >= 0) & (numbers < _SIZES)).all():
        raise InputError(
            f"its rings, detectors or layers are out of range or not whole. {_COLUMNS}"
        )
    keys = np.ravel_multi_index(tuple(numbers.T.astype(int)), _SIZES)
    keys, rows, repeats = np.unique(keys, return_index=True, return_counts=True)
    if repeats.max() > 1:
        raise InputError(f"it lists {_crystal(keys[repeats.argmax()])} more than once. {_COLUMNS}")
    return keys, checked_crystals(table[rows, -3:])


def _crystal(key: int) -> str:
    return "ring {}, detector {}, layer {}".format(*np.unravel_index(key, _SIZES))
