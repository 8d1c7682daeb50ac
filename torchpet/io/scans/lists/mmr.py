"""The reader of the Siemens mMR's list mode: 32-bit PETLINK words, and a header."""

from pathlib import Path

from torchpet.errors import InputError
from torchpet.grid.grid import Grid, centred_affine
from torchpet.io.files import naming
from torchpet.io.scans.lists import mmr_scanner
from torchpet.io.scans.lists.acquisitions import scan_of_list
from torchpet.io.scans.lists.mmr_dead_time import SinglesRates
from torchpet.io.scans.lists.siemens_header import SiemensHeader, header_beside, is_list_header
from torchpet.io.scans.lists.words import WordEvents, Words
from torchpet.io.scans.options import Kind, Options
from torchpet.io.scans.scatter import stated_in
from torchpet.physics.acquisition import Acquisition
from torchpet.scan import Scan

_WORDS = Words(
    "<u4",
    is_event=lambda words: words >> 31 == 0,
    is_delayed=lambda words: words >> 30 == 0,
    is_tick=lambda words: words >> 29 == 0b100,
    clock_bits=29,
)
_ADDRESS = 2**30 - 1
# The addresses depend on these. The header's table of segments is of the sinograms, not the list.
_LAYOUT = {
    "number of rings": mmr_scanner.RINGS,
    "%number of projections": mmr_scanner.BINS,
    "%number of views": mmr_scanner.VIEWS,
    "%maximum ring difference": mmr_scanner.MOST_RING_DIFFERENCE,
    "%axial compression": 1,
    "%number of TOF time bins": 1,
    "%LM event and tag words format (bits)": 32,
}
_SIDE, _PIXEL_SIZE = 144, 4.17252  # the whole field of view, in the scanner's own coarser pixels


def is_mmr(path: Path, options: Options) -> bool:
    """The words have no signature, so a list is known by its header, or else by its name."""
    named = path.suffix.lower() == ".l" or is_list_header(path.parent / f"{path.name}.hdr")
    return named or is_list_header(path)


def read_mmr(path: Path, options: Options) -> Scan:
    options.require_usable(Kind.MMR)
    return scan_of_list(decode_mmr(path, options), options)


def decode_mmr(path: Path, options: Options) -> Acquisition:
    location = path if is_list_header(path) else header_beside(path)
    if location is None:
        raise InputError(f"a Siemens list needs its header. Put {path.name}.hdr beside it.")
    with naming(location):
        header = SiemensHeader(location)
        _refuse_unsupported(header)
        data = header.data_file() if location == path else path
        start = header.integer("data offset in bytes", 0, least=0)
        half_life = header.number("isotope gamma halflife (sec)", 0)
        branching = header.number("isotope branching factor", 0)
        energy = stated_in(header)
        stated = header.integer("%total listmode word counts", 0, least=0)
        shape, spacing = (mmr_scanner.RINGS, _SIDE, _SIDE), mmr_scanner.RING_SPACING
        in_scanner = centred_affine(shape, (-_PIXEL_SIZE, -_PIXEL_SIZE, spacing))
        grid = Grid(shape, _PIXEL_SIZE, spacing, header.patient_axes() @ in_scanner)
    norm = None if options.norm is None else mmr_scanner.read_norm(options.norm)
    scanner = mmr_scanner.MMR(norm)
    with naming(data):
        events = WordEvents(data, start, _WORDS, lambda words: scanner.pairs_at(words & _ADDRESS))
    events.listener = None if norm is None else SinglesRates(scanner, norm)
    count = events.length
    short = (
        f"{data.name} has {count:,} words where its header states {stated:,}, so it may be cut "
        "short. Its duration is taken from its own clock."
    )
    return Acquisition(
        scanner,
        events,
        per_second=True,
        half_life=half_life if half_life > 0 else None,
        branching_ratio=branching if 0 < branching <= 1 else None,
        energy_window=energy.window,
        energy_resolution=energy.resolution,
        grid=grid,
        has_usual_grid=True,
        notes=(short,) * (count < stated),
    )


def _refuse_unsupported(header: SiemensHeader) -> None:
    header.require_mmr("list")
    for key, value in _LAYOUT.items():
        if (found := header.number(key, value)) != value:
            raise InputError(
                f"its '{key}' is {found:g}, but only the mMR's lists with {value} are supported."
            )
    if "continuous" in header.word("horizontal bed translation", ""):
        raise InputError("its bed moves during the scan, which is not supported.")
