"""Scans from files, and the scan file."""

import os
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, number
from torchpet.io.files import naming, split_key, writing
from torchpet.io.scans.conventions import read_layout
from torchpet.io.scans.corrections import attenuation_factors, smooth_randoms
from torchpet.io.scans.planes import choose_planes
from torchpet.io.scans.scan_file import FORMAT_VERSION, ScanFile
from torchpet.io.scans.scan_grid import chosen_grid, stored_grid, truth_on
from torchpet.io.scans.sinograms import read_sinograms, summed
from torchpet.scan import Scan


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
) -> Scan:
    """Read a scan from ``.npz``, ``.mat``, STIR's ``.hs``, ``.npy`` or a table of text.

    An option replaces what the file says. One that names an array takes a file, ``file:key``,
    or the name of an array in the scan's own file.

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
        plane_spacing: The distance between the file's planes.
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
    """
    location, key = split_key(path)
    calibration = number("data.calibration", calibration, above=0)
    if bin_size is not None:
        bin_size = number("data.bin_size", bin_size, above=0)
    if mu_map is None and mu_unit is not None:
        raise InputError("data.mu_unit is set, but there is no data.mu_map.")
    with naming(location):
        file = ScanFile(location, key, bin_size)
        stored = file.counts()
        geometry = read_layout(file, stored.shape, convention, angles, angle_unit, bin_positions)
        chosen = choose_planes(geometry.shape, planes, sum_planes)
        own_grid = stored_grid(file, geometry, plane_spacing, chosen)
        grid = chosen_grid(own_grid, image_size, pixel_size, geometry.convention)
        truth = truth_on(grid, file, own_grid)
        grid = chosen.picked_grid(grid)

        sources = {"mask": mask, "factors": factors, "background": background, "delayeds": delayeds}
        sinograms = read_sinograms(file, stored, geometry.order, sources, chosen)
        if "delayeds" in sinograms:
            randoms = smooth_randoms(sinograms.pop("delayeds"), sinograms.get("mask"))
            sinograms["background"] = sinograms.get("background", 0) + randoms
        if calibration != 1:
            sinograms["factors"] = sinograms.get("factors", np.ones(())) * calibration
        if mu_map is not None:
            survival = attenuation_factors(mu_map, mu_unit, grid, geometry)
            sinograms["factors"] = sinograms.get("factors", 1) * survival

        return Scan(
            angles=geometry.angles,
            bin_positions=geometry.positions,
            grid=chosen.summed_grid(grid),
            truth=None if truth is None else chosen.sum(chosen.pick(truth)) / chosen.group,
            activity_unit=activity_unit or file.text("activity_unit") or "a.u.",
            length_unit=geometry.length_unit,
            **summed(sinograms, chosen),
        )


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
    if counts.max() < 2**31 and np.array_equal(counts, np.rint(counts)):
        counts = counts.astype(np.int32)
    rows, columns = grid.shape[-2:]
    fields = {
        "format_version": FORMAT_VERSION,
        "counts": counts,
        "image_size": rows if rows == columns else (rows, columns),
        "pixel_size": grid.pixel_size,
        "plane_spacing": grid.plane_spacing,
        "affine": grid.placement,
    }
    names = ("angles", "bin_positions", "factors", "background", "mask", "truth")
    fields |= {name: getattr(scan, name) for name in (*names, "activity_unit", "length_unit")}
    arrays = {name: np.asarray(value) for name, value in fields.items() if value is not None}
    with writing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
