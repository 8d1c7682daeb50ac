"""Scans from files, and the scan file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import naming, split_key, writing
from torchpet.io.scans.doubts.corrections import check_background
from torchpet.io.scans.doubts.notes import collected
from torchpet.io.scans.line_scans import holds_lines, read_line_scan
from torchpet.io.scans.lists.event_file import holds_events, read_event_file
from torchpet.io.scans.lists.shares import write_shares
from torchpet.io.scans.lists.vendors import READERS
from torchpet.io.scans.mu_outline import with_mu_outline
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import FORMAT_VERSION, ScanFile
from torchpet.io.scans.sinogram_scans import read_sinogram_scan
from torchpet.io.scans.stir.oblique import is_oblique, read_oblique
from torchpet.io.scans.stir.petric import is_petric, read_petric
from torchpet.scan import Scan

# How to know each kind of file, and its reader: first the formats of scanners and other software,
_SCANNERS = ((is_petric, read_petric), *READERS, (is_oblique, read_oblique))
# and then files of named arrays. Any other file is taken for a sinogram.
_READERS = ((holds_lines, read_line_scan), (holds_events, read_event_file))


def read_scan(
    path: str | Path,
    *,
    convention: str | None = None,
    angles: str | Path | list[float] | None = None,
    angle_unit: str | None = None,
    bin_positions: str | Path | list[float] | None = None,
    bin_size: float | None = None,
    image_size: int | list[int] | None = None,
    pixel_size: float | None = None,
    plane_spacing: float | None = None,
    factors: str | Path | None = None,
    background: str | Path | float | None = None,
    delayeds: str | Path | None = None,
    mask: str | Path | None = None,
    mu_map: str | Path | None = None,
    mu_unit: str | None = None,
    calibration: float = 1.0,
    activity_unit: str | None = None,
    planes: int | list[int] | None = None,
    sum_planes: bool | int = False,
    image_planes: int | None = None,
    oblique: bool = False,
    time: list[float] | None = None,
    half_life: float | None = None,
    norm: str | Path | None = None,
    crystal_map: str | Path | None = None,
    additive: str | Path | None = None,
    span: str | None = None,
) -> Scan:
    """Read a scan from ``.npz``, ``.mat``, STIR's ``.hs``, ``.npy`` or a table of text.

    An option replaces what the file says. One that names an array takes a file, ``file:key``,
    or the name of an array in the scan's own file. A scan file of lines refuses the options that
    describe a sinogram, pick its planes or give its delayeds.

    Args:
        path: The file, or ``file:key`` if the prompts are not called ``counts``.
        convention: torchpet, stir, skimage or matlab: the order of the axes, the unit and
            direction of the angles, and the central bin.
        angles: One for each view. With a convention, they default to even steps over 180°.
        angle_unit: radians or degrees, if not the convention's.
        bin_positions: Each bin's signed distance from the axis, in mm.
        bin_size: The width of evenly spaced bins, in mm.
        image_size: Pixels a side, or ``[rows, columns]``.
        pixel_size: In the scan's unit of length. This or ``image_size`` alone keeps the field
            of view, but with the skimage and matlab conventions a pixel stays one bin wide.
        plane_spacing: The distance between the file's planes, or for lines, the image's.
        factors: What multiplies the line integrals, such as efficiencies and attenuation.
        background: Expected counts of scatter, and of randoms unless ``delayeds`` gives them.
        delayeds: Delayed coincidences, which are smoothed and added to the background.
        mask: 1 where a bin is live, 0 where it is dead.
        mu_map: An attenuation image, whose factors multiply the others.
        mu_unit: 1/cm or 1/mm.
        calibration: Counts per unit of activity and of length; it multiplies the factors.
        activity_unit: The name of the unit that the factors give the image.
        planes: One plane, or ``[first, last]`` with both included, counted from 0.
        sum_planes: True to sum the planes into one, or how many neighbours to sum into each.
        image_planes: The grid's planes, for a fully 3-D scan. This or ``plane_spacing`` alone
            keeps the grid's length.
        oblique: True keeps the oblique lines of STIR's sinograms, in place of rebinning them.
        time: ``[start, end]`` in seconds: the events of a list to use.
        half_life: In seconds. A list's activity is then referred to its time 0.
        norm: The norm file of a Siemens mMR list.
        crystal_map: The places of a SAFIR list's crystals.
        additive: STIR's additive term, in place of ``background``, which is this times
            ``factors``.
        span: summed or averaged: how a STIR sinogram joins its pairs of rings. By default they
            are summed, and factors in an ``.hs`` file hold their number.
    """
    location, key = split_key(path)
    options = Options(
        convention=convention,
        angles=angles,
        angle_unit=angle_unit,
        bin_positions=bin_positions,
        bin_size=bin_size,
        image_size=image_size,
        pixel_size=pixel_size,
        plane_spacing=plane_spacing,
        factors=factors,
        background=background,
        delayeds=delayeds,
        mask=mask,
        mu_map=mu_map,
        mu_unit=mu_unit,
        calibration=calibration,
        activity_unit=activity_unit,
        planes=planes,
        sum_planes=sum_planes,
        image_planes=image_planes,
        oblique=oblique,
        time=time,
        half_life=half_life,
        norm=norm,
        crystal_map=crystal_map,
        additive=additive,
        span=span,
    )
    with naming(location), collected() as doubts:
        scan = _read(location, key, options)
        check_background(scan, options)
    return scan.with_bins(notes=tuple(dict.fromkeys((*doubts, *scan.notes))))


def _read(location: Path, key: str | None, options: Options) -> Scan:
    for recognises, reads in _SCANNERS:
        if recognises(location, options):
            return with_mu_outline(reads(location, options), options)
    file = ScanFile(location, key, options.bin_size)
    read = next((read for knows, read in _READERS if knows(file)), read_sinogram_scan)
    return with_mu_outline(read(file, options), options, file)


def is_list(path: str | Path, options: Mapping[str, Any]) -> bool:
    """Whether its reader can keep one rank's share of the events, without holding the others."""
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
    grid, counts = scan.grid, scan.counts
    all_whole = scan.share is None or scan.share.whole_counts
    if all_whole and counts.max() < 2**31 and np.array_equal(counts, np.rint(counts)):
        counts = counts.astype(np.int32)
    rows, columns = grid.shape[-2:]
    fields: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "counts": counts,
        "image_size": rows if rows == columns else (rows, columns),
        "pixel_size": grid.pixel_size,
        "plane_spacing": grid.plane_spacing,
        "affine": grid.placement,
        **scan.geometry.arrays(),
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
    fields |= {name: getattr(scan, name) for name in names}
    fields["notes"] = "\n".join(scan.notes) or None
    arrays = {name: np.asarray(value) for name, value in fields.items() if value is not None}
    if scan.share is not None:
        with writing(path) as scratch:
            return write_shares(scratch, arrays, scan)
    with writing(path) as scratch, scratch.open("wb") as file:
        # A list's factors hardly compress, and trying would take longer than reading it.
        save = np.savez_compressed if scan.sensitivity is None else np.savez
        save(file, **arrays)  # type: ignore[arg-type]
