"""From a decoded list to a scan: the user's options go in, and the physics does the rest."""

import math
from dataclasses import replace

import numpy as np

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.io.scans.mu_maps import MuMapFiles
from torchpet.io.scans.options import Options
from torchpet.io.scans.quantities import list_in_its_quantity
from torchpet.io.scans.scan_file import named_array
from torchpet.io.scans.scan_grid import adjusted_grid, require_own_grid
from torchpet.io.scans.scatter import Stated, energy_for, with_estimate
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.binning.choice import scan_of_acquisition
from torchpet.physics.list_grid import suited_grid
from torchpet.ranks.place import readers
from torchpet.scan import Scan
from torchpet.scan.checks import as_vector
from torchpet.scan.mu_map import MuMap

_SMALL = 50_000  # voxels: a usual grid up to this size is quick to sample as it is


def scan_of_list(decoded: Acquisition, options: Options) -> Scan:
    binned = None if options.binned == "auto" else bool(options.binned)
    acquisition = with_options(decoded, options)
    stated = Stated(decoded.energy_window, decoded.energy_resolution)
    energy = energy_for(options, stated, acquisition.grid, decoded.supplied.background is not None)
    scan = scan_of_acquisition(acquisition, window_of(options), readers(), binned)
    return with_estimate(scan, options, energy, decoded.scanner.radius) if energy else scan


def with_options(decoded: Acquisition, options: Options) -> Acquisition:
    """The acquisition with the user's grid, mu-map, scatter, exam and unit."""
    decoded = replace(
        decoded,
        must_correct_decay=options.half_life is not None,
        calibration=decoded.calibration * options.calibration,
        activity_unit=options.activity_unit or decoded.activity_unit,
    )
    decoded, supplied = list_in_its_quantity(decoded, options), decoded.supplied
    grid, truth = adjusted_grid(decoded.grid, decoded.truth, options)
    require_own_grid(supplied.sensitivity, grid, decoded.grid)
    file = None
    if options.mu_map is not None:
        if supplied.factors is not None or supplied.sensitivity is not None:
            raise InputError(
                "its factors or sensitivity are given, and must hold the attenuation already. "
                "Leave out data.mu_map, or those arrays."
            )
        file = MuMapFiles(options.mu_map, options.mu_unit, options.kvp)
    if decoded.has_usual_grid and grid is decoded.grid and math.prod(grid.shape) > _SMALL:
        grid = _suited(decoded, file.on(grid) if file else decoded.mu_map)
    if supplied.scatter is None and names_scatter(options):
        supplied = supplied._replace(scatter=named_array("background", options.background).ravel())
    return replace(
        decoded,
        grid=grid,
        truth=truth,
        mu_map=file.on(grid) if file else decoded.mu_map,
        supplied=supplied,
    )


def _suited(decoded: Acquisition, mu_map: MuMap | None) -> Grid:
    """The scanner's usual grid, cut to the body and with voxels that suit the counts."""
    rows, columns, size = suited_grid(decoded, mu_map)
    chosen = Options(image_size=[rows, columns], pixel_size=size, plane_spacing=size)
    return adjusted_grid(decoded.grid, None, chosen)[0]


def names_scatter(options: Options) -> bool:
    """An event file's own ``background`` is used unasked, and is not added twice."""
    return options.background is not None and options.background != "background"


def window_of(options: Options) -> np.ndarray | None:
    if options.time is None:
        return None
    window = as_vector("data.time", options.time)
    if len(window) != 2 or not window[0] < window[1]:
        raise InputError(f"data.time must be [start,end] in seconds; got {options.time}.")
    return window
