"""The reader of parallel-beam sinograms and their stacks."""

from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.scans.attenuation import mu_of_planes
from torchpet.io.scans.conventions import read_layout
from torchpet.io.scans.delayeds import smooth_randoms
from torchpet.io.scans.doubts.corrections import check_factors
from torchpet.io.scans.doubts.mu_map import check_planes
from torchpet.io.scans.options import Options
from torchpet.io.scans.planes import choose_planes
from torchpet.io.scans.scan_file import ScanFile
from torchpet.io.scans.scan_grid import chosen_grid, stored_grid, truth_on
from torchpet.io.scans.sinograms import read_sinograms, summed
from torchpet.io.scans.stir.plane_corrections import correct_planes
from torchpet.io.scans.stir.spans import interfile_of
from torchpet.scan import Scan
from torchpet.scan.geometry import ParallelBeam

_OF_LISTS = ("image_planes", "oblique", "time", "half_life", "norm", "crystal_map")


def read_sinogram_scan(file: ScanFile, options: Options) -> Scan:
    options.refuse(_OF_LISTS, "a sinogram of planes, not a list or a fully 3-D scan")
    if not file.is_interfile:
        options.refuse(["span"], "an array, with no pairs of rings")
        if not file.holds(options.additive) and interfile_of(options.additive):
            raise InputError("data.additive is an .hs file, so give the prompts as one too.")
    stored = file.sinogram()
    layout = read_layout(
        file,
        stored.shape,
        options.convention,
        options.angles,
        options.angle_unit,
        options.bin_positions,
    )
    chosen = choose_planes(layout.shape, options.planes, options.sum_planes)
    own_grid = stored_grid(file, layout, options.plane_spacing, chosen)
    grid = chosen_grid(own_grid, options.image_size, options.pixel_size, layout.convention)
    truth = truth_on(grid, file, own_grid)
    grid = chosen.picked_grid(grid)

    names = ("mask", "factors", "background", "delayeds", *["additive"] * (not file.is_interfile))
    sources = {name: getattr(options, name) for name in names}
    sinograms = read_sinograms(file, stored, layout.order, sources, chosen)
    if file.is_interfile:
        correct_planes(file.rebinned, sinograms, options, chosen.pick)
    elif "additive" in sinograms:
        sinograms["background"] = sinograms.pop("additive") * sinograms.get("factors", 1)
    if options.factors is not None:
        check_factors(sinograms["counts"], sinograms["factors"])
    if "delayeds" in sinograms:
        randoms = smooth_randoms(sinograms.pop("delayeds"), sinograms.get("mask"))
        sinograms["background"] = sinograms.get("background", 0) + randoms
    if options.calibration != 1:
        sinograms["factors"] = sinograms.get("factors", np.ones(())) * options.calibration
    if options.mu_map is not None:
        mu = mu_of_planes(options.mu_map, options.mu_unit, grid, layout)
        check_planes(sinograms, layout, mu, options)
        survival = np.exp(-mu.integrals(layout.angles, layout.positions))
        sinograms["factors"] = sinograms.get("factors", 1) * survival

    bins: dict[str, Any] = summed(sinograms, chosen)
    return Scan(
        geometry=ParallelBeam(layout.angles, layout.positions),
        grid=chosen.summed_grid(grid),
        truth=None if truth is None else chosen.sum(chosen.pick(truth)) / chosen.group,
        activity_unit=options.activity_unit or file.text("activity_unit") or "a.u.",
        length_unit=layout.length_unit,
        notes=tuple((file.text("notes") or "").splitlines()),
        **bins,
    )
