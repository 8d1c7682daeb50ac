"""The reader of parallel-beam sinograms and their stacks."""

from typing import Any

from torchpet.errors import InputError
from torchpet.io.scans.conventions import read_layout
from torchpet.io.scans.mu_maps import mu_of_planes
from torchpet.io.scans.options import Kind, Options
from torchpet.io.scans.planes import Planes, choose_planes
from torchpet.io.scans.scan_file import ScanFile
from torchpet.io.scans.scan_grid import chosen_grid, stored_grid, truth_on
from torchpet.io.scans.scatter import energy_for, stated_in, with_estimate
from torchpet.io.scans.sinograms import read_sinograms, summed
from torchpet.io.scans.stir.plane_corrections import correct_planes
from torchpet.io.scans.stir.span_options import interfile_of
from torchpet.io.scans.stored_mu import stored_mu_map
from torchpet.physics.consistency.corrections import check_factors
from torchpet.physics.planes import corrected_planes
from torchpet.scan import Scan
from torchpet.scan.geometry import ParallelBeam
from torchpet.scan.mu_map import MuMap


def read_sinogram_scan(file: ScanFile, options: Options) -> Scan:
    options.require_usable(Kind.SINOGRAM)
    if not file.is_interfile:
        options.require_usable(Kind.ARRAY)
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
    grid, energy = chosen.picked_grid(grid), None
    if file.is_interfile:
        stated = stated_in(file.rebinned.data.header)
        energy = energy_for(options, stated, chosen.summed_grid(grid))

    names = ("mask", "factors", "background", "delayeds", *["additive"] * (not file.is_interfile))
    sources = {name: getattr(options, name) for name in names}
    sinograms = read_sinograms(file, stored, layout.order, sources, chosen)
    if file.is_interfile:
        correct_planes(file.rebinned, sinograms, options, chosen.pick)
    elif "additive" in sinograms:
        sinograms["background"] = sinograms.pop("additive") * sinograms.get("factors", 1)
    if options.factors is not None:
        check_factors(sinograms["counts"], sinograms["factors"])
    geometry, mu_map = ParallelBeam(layout.angles, layout.positions), None
    if options.mu_map is not None:
        mu_map = mu_of_planes(options.mu_map, options.mu_unit, grid, layout, options.kvp)
    sinograms = corrected_planes(
        sinograms, geometry, options.calibration, mu_map, scatter_left_in=options.background is None
    )
    stored_mu = None if mu_map else stored_mu_map(file, options)
    if stored_mu is not None and stored_mu.mu.shape[:-2] == layout.shape[:-2]:
        mu_map = MuMap(chosen.pick(stored_mu.mu), chosen.picked_grid(stored_mu.grid))

    bins: dict[str, Any] = summed(sinograms, chosen)
    scan = Scan(
        geometry=geometry,
        grid=chosen.summed_grid(grid),
        truth=None if truth is None else chosen.sum(chosen.pick(truth)) / chosen.group,
        activity_unit=options.activity_unit or file.text("activity_unit") or "a.u.",
        length_unit=layout.length_unit,
        notes=tuple((file.text("notes") or "").splitlines()),
        mu_map=None if mu_map is None else _averaged(mu_map, chosen),
        **bins,
    )
    return with_estimate(scan, options, energy, file.rebinned.data.radius) if energy else scan


def _averaged(picked: MuMap, planes: Planes) -> MuMap:
    """The map of the picked planes, as their mean in each group that is summed."""
    mu, grid = planes.sum(picked.mu) / planes.group, planes.summed_grid(picked.grid)
    return MuMap(mu, grid, source=picked.source)
