"""The sensitivity of a list, from the factors of bins."""

import numpy as np

from torchpet.grid import Grid
from torchpet.scan.geometry import Geometry


def back_projected(geometry: Geometry, grid: Grid, factors: np.ndarray) -> np.ndarray:
    import torch

    image = np.zeros(grid.shape)
    for where, own in geometry.pieces():
        weights = torch.from_numpy(factors[where].astype(np.float32))
        image += own.projection(grid).back_project(weights[None])[0].numpy()
    return image
