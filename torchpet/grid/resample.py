"""Carry an image onto a grid through world coordinates."""

import itertools

import numpy as np

from torchpet.grid.fine import Cells
from torchpet.grid.grid import Grid

SAME_PLACE = 2e-3  # voxels; NIfTI stores its affine in single precision


def resample(
    volume: np.ndarray, affine: np.ndarray, grid: Grid | Cells, *, nearest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the image on the grid, 0 beyond its edge, and the pixels that it covers.

    Where the voxels coincide they are copied. Otherwise values are interpolated linearly, and
    averaged over each pixel if the image is the finer; ``nearest`` takes the nearest voxel.
    """
    shape = (1, *grid.shape)[-3:]
    to_image = np.linalg.solve(affine, grid.affine)
    steps, origin = to_image[2::-1, 2::-1], to_image[2::-1, 3]  # as (plane, row, column)
    at = np.tensordot(steps, np.indices(shape), 1) + origin[:, None, None, None]
    last = np.reshape(volume.shape, (3, 1, 1, 1)) - 1
    covered = ((at > -0.5 - SAME_PLACE) & (at < last + 0.5 + SAME_PLACE)).all(axis=0)
    whole = np.floor(at + 0.5 + SAME_PLACE)
    points = np.clip(np.ceil(np.linalg.norm(steps, axis=0) - 0.01), 1, 4).astype(int)
    if nearest or (np.abs(at - whole).max() < SAME_PLACE and points.max() == 1):
        values = volume[tuple(np.clip(whole, 0, last).astype(np.intp))]
    else:
        from scipy.ndimage import map_coordinates

        values = np.zeros(shape)
        for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in points)):
            shifted = at + (steps @ offset)[:, None, None, None]
            values += map_coordinates(volume, shifted, np.float64, order=1, mode="nearest")
        values /= points.prod()
    return np.where(covered, values, 0).reshape(grid.shape), covered.reshape(grid.shape)


def reoriented(volume: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Swap and flip axes so that they point most nearly left, back and up. No voxel moves."""
    from nibabel import orientations

    change = orientations.ornt_transform(
        orientations.io_orientation(affine), orientations.axcodes2ornt("LPS")
    )
    affine = affine @ orientations.inv_ornt_aff(change, volume.T.shape)
    return orientations.apply_orientation(volume.T, change).T, affine
