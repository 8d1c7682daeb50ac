"""Whether a reader estimates scatter and with what energy window, and the estimate in a file."""

from typing import Any, NamedTuple

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.io.interfile import Header
from torchpet.io.scans.options import Options, checked_resolution, checked_window
from torchpet.io.scans.scan_file import ScanFile
from torchpet.io.scans.stir.scanners import known_energy
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.omissions import NO_SCATTER
from torchpet.physics.scatter.compton import PHOTOPEAK, Energy
from torchpet.ranks.place import readers
from torchpet.scan import Scan
from torchpet.scan.scatter import KEYS, Scatter

_USUAL_RESOLUTION = 0.12  # of LSO and LYSO
#: Options that change what a stored estimate was made for, or that replace it.
_OUTDATING = ("factors", "background", "additive", "mu_map", "planes", "sum_planes")


class Stated(NamedTuple):
    """What a file or its known scanner says of the energy window, not yet checked."""

    window: Any = None
    resolution: Any = None


def stated_in(header: Header) -> Stated:
    """By the keys of STIR or of Siemens, or else by the scanner. STIR writes -1 for unknown."""
    known = Stated(*known_energy(header))

    def found(*keys: str) -> float | None:
        return next((x for key in keys if (x := header.number(key, -1)) > 0), None)

    low, high = (
        found(f"energy window {end} level[1]", f"%energy window {end} level (keV) [1]")
        for end in ("lower", "upper")
    )
    if resolution := found("energy resolution"):
        resolution *= ((found("reference energy (in keV)") or PHOTOPEAK) / PHOTOPEAK) ** 0.5
    return Stated((low, high) if low and high else known.window, resolution or known.resolution)


def energy_for(
    options: Options, stated: Stated, grid: Grid, has_own: bool = False
) -> Energy | None:
    """The energy window, if scatter is to be estimated. Call it before the counts are read.

    ``has_own`` says that the file itself has a background from other software.
    """
    if options.scatter is False:
        return None
    window = options.energy_window or stated.window
    obstacles = {
        "it has a background from other software, which holds its scatter": (
            has_own or options.background is not None or options.additive is not None
        ),
        "that needs data.mu_map": options.mu_map is None,
        "it states no energy window: set data.energy_window=[low,high], in keV": window is None,
        "that needs a grid of several planes": not grid.is_volume,
    }
    if obstacle := next((words for words, holds in obstacles.items() if holds), None):
        if options.scatter is True or options.energy_window:
            key = "data.scatter" if options.scatter is True else "data.energy_window"
            raise InputError(f"{key} asks for an estimate of scatter, but {obstacle}.")
        return None
    resolution = options.energy_resolution or stated.resolution or _USUAL_RESOLUTION
    try:
        low, high = checked_window("its energy window", window)
        return Energy(low, high, checked_resolution("its energy resolution", resolution))
    except InputError as error:
        words = f"{error} Set data.energy_window and data.energy_resolution."
        if options.scatter is True or options.energy_window:
            raise InputError(words) from None
        warn_and_note(f"The file's scatter is not estimated, since {words}")
        return None


def with_estimate(scan: Scan, options: Options, energy: Energy, radius: float) -> Scan:
    """The scan with its scatter. With ``auto``, one that cannot have it gets a note instead."""
    from torchpet.physics.scatter.estimate import Inestimable, with_scatter  # loads numba

    try:
        return with_scatter(scan, energy, radius, readers())
    except Inestimable as reason:
        words = f"scatter cannot be estimated, since {reason}."
        if options.scatter is True:
            raise InputError(f"its {words}") from None
        return scan.with_bins(notes=(*scan.notes, f"The {words}"))


def with_stored_scatter(scan: Scan, options: Options, file: ScanFile) -> Scan:
    """The scan with the estimate that ``write_scan`` stored, unless the options outdate it."""
    if scan.scatter is not None or not all(map(file.holds, KEYS)):
        return scan
    is_outdated = options.scatter is False or options.given().keys() & set(_OUTDATING)
    if is_outdated or scan.mu_map is None:
        is_replaced = options.background is not None or options.additive is not None
        return scan if is_replaced else scan.with_bins(notes=(*scan.notes, NO_SCATTER))
    stored = Scatter.of({key: file.needed(key) for key in KEYS}, scan.mu_map)
    return scan.with_bins(scatter=stored.for_factors_times(options.calibration))


def require_scatter(scan: Scan, options: Options) -> None:
    """For the files whose readers have not refused ``data.scatter=true`` already."""
    if options.scatter is True and scan.scatter is None:
        raise InputError(
            "data.scatter=true needs a raw list or a STIR sinogram, which tells the scanner's ring."
        )
