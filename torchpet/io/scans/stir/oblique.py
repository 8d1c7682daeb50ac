"""The reader of STIR's sinograms in full 3-D."""

from pathlib import Path

from torchpet.grid import Grid
from torchpet.io.interfile import Header
from torchpet.io.scans.mu_maps import read_mu_map
from torchpet.io.scans.options import Kind, Options
from torchpet.io.scans.scan_grid import adjusted_grid
from torchpet.io.scans.scatter import energy_for, stated_in, with_estimate
from torchpet.io.scans.stir.companions import Companion
from torchpet.io.scans.stir.flight import has_flight
from torchpet.io.scans.stir.grids import default_grid
from torchpet.io.scans.stir.meaning import require_prompts
from torchpet.io.scans.stir.projection_data import ProjectionData, is_interfile
from torchpet.io.scans.stir.span_options import check_span_options, sums_ring_pairs
from torchpet.physics.sinograms.acquisition import SinogramAcquisition
from torchpet.physics.sinograms.scan import scan_of_sinograms
from torchpet.scan import Scan


def is_oblique(path: Path, options: Options) -> bool:
    return is_interfile(path) and (options.oblique or has_flight(Header(path)))


def read_oblique(path: Path, options: Options) -> Scan:
    options.require_usable(Kind.STIR_3D)
    data = ProjectionData(path, options.bin_size)
    return read_in_3d(data, default_grid(data), options)


def read_in_3d(data: ProjectionData, own_grid: Grid, options: Options) -> Scan:
    require_prompts(data.header)
    grid = adjusted_grid(own_grid, None, options)[0]
    energy = energy_for(options, stated_in(data.header), grid)

    def companion(name: str) -> Companion | None:
        source = getattr(options, name)
        return None if source is None else Companion(name, source, data, options.bin_size)

    acquisition = SinogramAcquisition(
        data,
        Companion("counts", data.path, data, options.bin_size),
        grid,
        sums_ring_pairs(options),
        mask=companion("mask"),
        factors=companion("factors"),
        background=companion("additive") or companion("background"),
        is_additive=options.additive is not None,
        delayeds=companion("delayeds"),
        calibration=options.calibration,
        activity_unit=options.activity_unit or "a.u.",
    )
    check_span_options(data, options)
    if options.mu_map is not None:
        acquisition.mu_map = read_mu_map(options.mu_map, options.mu_unit, grid, options.kvp)
    scan = scan_of_sinograms(acquisition, options.binned)
    return with_estimate(scan, options, energy, data.radius) if energy else scan
