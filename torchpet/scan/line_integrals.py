"""Parallel-beam line integrals of a NumPy image, for simulations and attenuation."""

import numpy as np

from torchpet.grid import Grid


def line_integrals(
    image: np.ndarray, grid: Grid, angles: np.ndarray, bin_positions: np.ndarray
) -> np.ndarray:
    """Project one image or stack with ``Radon``'s kernel, its planes filling the lanes."""
    import torch

    from torchpet.kernels.joseph import Joseph

    kernels = Joseph(grid.shape, grid.pixel_size, np.asarray(angles), np.asarray(bin_positions))
    planes = torch.tensor(np.ascontiguousarray(image, np.float32)).reshape(-1, *image.shape[-2:])
    sinogram = torch.cat([kernels.project(part) for part in planes.split(16)])
    return sinogram.reshape(*image.shape[:-2], *sinogram.shape[1:]).double().numpy()
