"""What a scan keeps of its mu-map: the map itself, and its outline for the report."""

import warnings

import numpy as np

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.io.scans.mu_maps import MuMapFiles
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.scan import Scan
from torchpet.scan.checks import as_real
from torchpet.scan.mu_map import MuMap


def mu_map_arrays(mu_map: MuMap | None) -> dict[str, np.ndarray | None]:
    """By the scan file's keys. ``mu_map_grid`` is the pixel size, plane spacing and centre."""
    if mu_map is None:
        return {}
    grid = mu_map.grid
    place = np.array([grid.pixel_size, grid.plane_spacing, *mu_map.centre])
    return {"mu_map": mu_map.mu, "mu_map_grid": place, "mu_map_affine": grid.placement}


def stored_mu_map(file: ScanFile, options: Options) -> MuMap | None:
    """The map that ``write_scan`` stored, unless the user replaces the factors that held it."""
    if options.factors is not None or (place := file.array("mu_map_grid", None)) is None:
        return None
    mu, place = as_real("mu_map", file.needed("mu_map")), place.ravel()
    if place.size != 5 or not (np.isfinite(place).all() and np.isfinite(mu).all()):
        raise InputError("mu_map and mu_map_grid are not as torchpet wrote them. Leave them out.")
    grid = Grid(mu.shape, float(place[0]), float(place[1]), file.array("mu_map_affine", None))
    return MuMap(mu, grid, place[2:])


def with_mu_outline(scan: Scan, options: Options, file: ScanFile | None = None) -> Scan:
    """The scan with the outline of ``data.mu_map``, or with its file's if the grid is the same."""
    if options.mu_map is not None:
        return scan.with_bins(mu_outline=_outline(options, scan))
    stored = None if file is None else file.get("mu_outline")
    regridded = options.image_size or options.pixel_size or options.plane_spacing
    if stored is None or regridded or stored.shape != scan.grid.shape:
        return scan
    return scan.with_bins(mu_outline=stored.astype(bool))


def _outline(options: Options, scan: Scan) -> np.ndarray | None:
    assert options.mu_map is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # said when it was read for its factors
        return MuMapFiles(options.mu_map, options.mu_unit, options.kvp).outline(scan.grid)
