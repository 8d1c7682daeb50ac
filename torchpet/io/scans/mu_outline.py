"""Where a scan's mu-map has tissue, which the report draws on the image."""

import warnings
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.io.images import on_grid, read_image
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.scan import Scan


def with_mu_outline(scan: Scan, options: Options, file: ScanFile | None = None) -> Scan:
    """The scan with the outline of ``data.mu_map``, or with its file's if the grid is the same."""
    if options.mu_map is not None:
        return scan.with_bins(mu_outline=_outline(options.mu_map, scan))
    stored = None if file is None else file.get("mu_outline")
    regridded = options.image_size or options.pixel_size or options.plane_spacing
    if stored is None or regridded or stored.shape != scan.grid.shape:
        return scan
    return scan.with_bins(mu_outline=stored.astype(bool))


def _outline(path: str | Path, scan: Scan) -> np.ndarray | None:
    """Half of the typical value parts soft tissue from air and lung, in any unit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # said when it was read for its factors
        try:
            mu = on_grid(path, read_image(path), scan.grid, least_cover=0)
        except InputError:  # it may attenuate from outside the grid
            return None
    if not mu.max() > 0:
        return None
    return mu > 0.5 * np.median(mu[mu > 0.1 * np.percentile(mu[mu > 0], 90)])
