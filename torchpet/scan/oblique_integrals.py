"""Integrals of one image, on a grid of its own, along the lines of oblique sinograms.

This serves attenuation. A mu-map need not be centred, and its lines have no time of flight and no
blur. The image is first summed across its planes into slabs of depth, which all segments share.
"""

import math

import numpy as np

from torchpet.grid import Grid
from torchpet.scan.oblique import ObliqueSinograms


def oblique_integrals(
    image: np.ndarray, grid: Grid, centre: np.ndarray, lines: ObliqueSinograms
) -> np.ndarray:
    """As ``(view, radial, segment, 1, axial)``. The image's middle is at ``centre``."""
    from scipy.sparse import csr_array

    def summing(taps: list[tuple[np.ndarray, np.ndarray]], rows: int, columns: int) -> csr_array:
        """The matrix that sums these columns, with these weights, in ``rows`` equal runs."""
        index, weights = (np.stack(x, -1).ravel() for x in zip(*taps, strict=True))
        starts = np.arange(rows + 1) * (len(index) // rows)
        return csr_array((weights, index, starts), shape=(rows, columns))

    planes, rows, columns = image.reshape(-1, *image.shape[-2:]).shape
    by_pixel = np.ascontiguousarray(image.reshape(planes, -1).T, np.float32)
    views, radials, segments, _, axials = lines.shape
    size, spacing = grid.pixel_size, grid.plane_spacing if image.ndim == 3 else math.inf
    reach = math.hypot(rows, columns) * size / 2 + math.hypot(*centre[:2])
    # Within a slab, a line rises by one plane at most.
    steps = int(np.clip(spacing / size / (np.abs(lines.slopes).max() + 1e-9), 1, 2 * reach / size))
    slabs = math.ceil(2 * reach / size / steps)
    depths = (np.arange(slabs * steps) - (slabs * steps - 1) / 2) * size
    middles = depths.reshape(slabs, steps).mean(axis=1)

    integrals = np.empty((views, radials, segments, 1, axials))
    for radial, slopes in enumerate(lines.slopes):
        angle, s = lines.angles[:, radial, None], lines.positions[:, radial, None]
        x = s * np.cos(angle) - depths * np.sin(angle) - centre[0]
        y = s * np.sin(angle) + depths * np.cos(angle) - centre[1]
        across = [
            (row * columns + column, a * b)
            for row, a in _neighbours(-y / size, rows)
            for column, b in _neighbours(x / size, columns)
        ]
        sums = summing(across, views * slabs, rows * columns) @ by_pixel
        z = lines.heights[:, :, None] + slopes[:, None, None] * middles - centre[2]
        along = [(np.arange(slabs) * planes + k, w) for k, w in _neighbours(z / spacing, planes)]
        slanted = summing(along, segments * axials, slabs * planes) @ sums.reshape(views, -1).T
        step = size * np.hypot(1, slopes)[:, None]
        integrals[:, radial, :, 0] = slanted.T.reshape(views, segments, axials) * step
    return integrals


def _neighbours(places: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The indices and weights that interpolate at these distances from an axis' middle."""
    index = (places + (count - 1) / 2).astype(np.float32)
    low = np.floor(index)
    return [
        (k.clip(0, count - 1).astype(np.int32), weight * ((k >= 0) & (k < count)))
        for k, weight in ((low, 1 - (index - low)), (low + 1, index - low))
    ]
