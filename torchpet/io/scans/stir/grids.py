"""The grids that STIR's files suggest for a 3-D scan."""

from pathlib import Path

import numpy as np

from torchpet.grid.grid import Grid, centred_affine
from torchpet.io.images.interfile import read_interfile_image
from torchpet.io.scans.stir.projection_data import ProjectionData

_MOST_SIDE = 128  # as for any other sinogram


def default_grid(data: ProjectionData) -> Grid:
    """The grid of the same file when it is rebinned: across its bins, and along its planes."""
    positions, places = data.positions, data.places()
    step = float(np.diff(positions).max()) if len(positions) > 1 else 1.0
    width = 2 * float(np.abs(positions).max()) + step
    side = min(max(round(width / step), 1), _MOST_SIDE)
    gap = max(int(np.diff(places).min()), 2) if len(places) > 1 else 4
    shape = (int(np.ptp(places)) // gap + 1, side, side)
    is_flat = [(x.size, x.low + x.high) for x in data.segments] == [(1, 0)]
    return _placed(data, shape[is_flat:], width / side, data.ring_spacing * gap / 4)


def grid_of_image(path: Path, data: ProjectionData) -> Grid:
    """A grid that holds an ``.hv`` image's voxels. STIR centres one on the axis, so it is odd."""
    image = read_interfile_image(path)
    assert image.affine is not None
    steps, first = np.diag(image.affine)[:3], image.affine[:3, 3]
    sizes, pixel_size = np.array(image.volume.shape[::-1]), abs(float(steps[0]))
    reach = np.maximum(np.abs(first), np.abs(first + (sizes - 1) * steps))
    columns, rows = (2 * round(float(x) / pixel_size) + 1 for x in reach[:2])
    return _placed(data, (int(sizes[2]), rows, columns), pixel_size, abs(float(steps[2])))


def _placed(data: ProjectionData, shape: tuple[int, ...], size: float, spacing: float) -> Grid:
    in_scanner = centred_affine(shape, (-size, -size, spacing))
    return Grid(shape, size, spacing, data.header.patient_axes() @ in_scanner)
