"""Scans from files, and the scan file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import naming, split_key, writing
from torchpet.io.scans.line_scans import (
    holds_lines,
    holds_oblique,
    read_line_scan,
    read_oblique_scan,
)
from torchpet.io.scans.lists.event_file import holds_events, read_event_file
from torchpet.io.scans.lists.vendors import READERS
from torchpet.io.scans.options import Options, with_options
from torchpet.io.scans.quantities import conversion
from torchpet.io.scans.scan_file import FORMAT_VERSION, ScanFile
from torchpet.io.scans.scatter import require_scatter, with_stored_scatter
from torchpet.io.scans.sinogram_scans import read_sinogram_scan
from torchpet.io.scans.stir.oblique import is_oblique, read_oblique
from torchpet.io.scans.stir.petric import is_petric, read_petric
from torchpet.io.scans.stored_mu import mu_map_arrays, with_mu_outline
from torchpet.io.streamed import save_streamed
from torchpet.physics.consistency.corrections import check_background
from torchpet.physics.consistency.notes import collected
from torchpet.ranks.place import readers
from torchpet.scan import Scan
from torchpet.scan.columns import StreamedColumn

_MOST_COMPRESSED = 2**20  # bins

# How to know each kind of file, and its reader: first the formats of scanners and other software,
_SCANNERS = ((is_petric, read_petric), *READERS, (is_oblique, read_oblique))
# and then files of named arrays. Any other file is taken for a sinogram.
_READERS = (
    (holds_oblique, read_oblique_scan),
    (holds_lines, read_line_scan),
    (holds_events, read_event_file),
)


@with_options
def read_scan(path: str | Path, **options: Any) -> Scan:
    """Read a scan from ``.npz``, ``.mat``, STIR's ``.hs``, ``.npy`` or a table of text.

    An option replaces what the file says. One that names an array takes a file, ``file:key``,
    or the name of an array in the scan's own file. Each kind of file refuses by name the options
    that it cannot use.

    Args:
        path: The file, or ``file:key`` if the prompts are not called ``counts``.
    """
    for name in options.keys() - Options.declared().keys():
        raise TypeError(f"read_scan() got an unexpected keyword argument {name!r}")
    location, key = split_key(path)
    given = Options(**options)
    with naming(location), collected() as warned:
        scan = _read(location, key, given)
        require_scatter(scan, given)
        flags = given.additive is not None, given.factors is not None
        check_background(scan, given.background, *flags, readers().size)
    return scan.with_bins(notes=tuple(dict.fromkeys((*warned, *scan.notes))))


def _read(location: Path, key: str | None, options: Options) -> Scan:
    for recognises, reads in _SCANNERS:
        if recognises(location, options):
            converted = _as_it_is if (recognises, reads) in READERS else conversion(options)
            return with_mu_outline(converted(reads(location, options)), options)
    file = ScanFile(location, key, options.bin_size)
    read = next((read for knows, read in _READERS if knows(file)), read_sinogram_scan)
    is_raw_list = read is read_event_file and not file.holds("counts")
    converted = _as_it_is if is_raw_list else conversion(options, file)
    scan = with_stored_scatter(read(file, options), options, file)
    return with_mu_outline(converted(scan), options, file)


def _as_it_is(scan: Scan) -> Scan:
    """A raw list's reader gives it its quantity, which depends on its clock and its crystals."""
    return scan


def is_list(path: str | Path, options: Mapping[str, Any]) -> bool:
    """Whether its reader can keep one rank's shard of the events, without holding the others."""
    location, key = split_key(path)
    with naming(location):
        given = Options(**options)
        for reader in _SCANNERS:
            if reader[0](location, given):
                return reader in READERS
        file = ScanFile(location, key, given.bin_size)
        is_binned = file.holds("counts") and not file.holds("sensitivity")
        return holds_events(file) and not holds_lines(file) and not is_binned


def opened_scan(scan: Scan | str | Path) -> Scan:
    """A scan, from itself or from its file."""
    if not isinstance(scan, Scan | str | os.PathLike):
        raise InputError(f"Give a Scan or the path of a scan file, not a {type(scan).__name__}.")
    return scan if isinstance(scan, Scan) else read_scan(scan)


def write_scan(scan: Scan, path: str | Path) -> None:
    """Write a scan as an ``.npz`` file, from which :func:`read_scan` gives it back exactly."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path}: the name of a scan file must end in .npz.")
    grid, measured = scan.grid, scan.measured()
    counts = measured["counts"]
    if scan.has_whole_counts() and scan.counts.max() < 2**31:
        counts = counts.astype(np.int32)
    rows, columns = grid.shape[-2:]
    fields: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "counts": counts,
        "image_size": rows if rows == columns else (rows, columns),
        "pixel_size": grid.pixel_size,
        "plane_spacing": grid.plane_spacing,
        "affine": grid.placement,
        **{name: measured[name] for name in scan.geometry.arrays()},
    }
    if scan.angles is None:  # only a sinogram's counts tell the grid's planes
        fields["image_planes"] = grid.shape[0] if len(grid.shape) == 3 else 0
    names: tuple[str, ...] = (
        "factors",
        "background",
        "mask",
        "truth",
        "activity_unit",
        "length_unit",
    )
    names += ("sensitivity", "background_total", "sample", "tof_window", "mu_outline")
    fields |= {name: measured.get(name, getattr(scan, name)) for name in names}
    fields |= mu_map_arrays(scan.mu_map)
    fields |= {} if scan.scatter is None else scan.scatter.arrays()
    fields["exam_record"] = None if scan.exam is None else scan.exam.text()
    fields["notes"] = "\n".join(scan.notes) or None
    arrays = {name: value for name, value in fields.items() if value is not None}
    if isinstance(counts, StreamedColumn):
        with writing(path) as scratch:
            return save_streamed(scratch, arrays)
    with writing(path) as scratch, scratch.open("wb") as file:
        # Measured factors hardly compress, and trying would take longer than reading a large scan.
        is_small = scan.sensitivity is None and scan.counts.size <= _MOST_COMPRESSED
        save = np.savez_compressed if is_small else np.savez
        save(file, **arrays)
