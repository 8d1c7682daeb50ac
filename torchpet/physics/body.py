"""Where a mu-map has tissue."""

import numpy as np

from torchpet.scan.mu_map import TISSUE, MuMap


def tissue_points(mu_map: MuMap) -> np.ndarray:
    """The x, y and z of each voxel of tissue in a 3-D map, in the scan's axes."""
    grid = mu_map.grid
    offsets = (np.argwhere(mu_map.mu > TISSUE) - (np.array(grid.shape) - 1) / 2) * grid.spacing
    return offsets[:, ::-1] * [1, -1, 1] + mu_map.centre
