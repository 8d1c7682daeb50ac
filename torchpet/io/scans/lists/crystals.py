"""What the readers of lists derive from the crystals' places: a grid, an origin and an area."""

import math
from dataclasses import replace

import numpy as np

from torchpet.errors import InputError
from torchpet.grid.grid import Grid, centred_affine
from torchpet.scan.scanner import Scanner

_FIELD_OF_VIEW, _MOST_SIDE = 0.5, 96  # the default grid: of the scanner's width, and in pixels


def default_grid(scanner: Scanner) -> Grid:
    """Half of the scanner's width and all of its length, in voxels as wide as its crystals."""
    crystals = scanner.crystals[scanner.efficiency > 0]
    if len(crystals) < 2 or not (radius := float(np.median(scanner.radii))) > 0:
        raise InputError("its crystals are all dead, or lie on the axis.")
    length = 2 * float(np.abs(crystals[:, 2]).max())
    pitch = 2 * math.pi * radius / len(crystals)
    pitch = max(pitch, math.sqrt(pitch * float(np.ptp(crystals[:, 2]))))
    width = 2 * _FIELD_OF_VIEW * radius
    size = float(f"{max(pitch, width / _MOST_SIDE):.2g}")
    side = math.ceil(width / size)
    return Grid((math.ceil(length / size + 0.5), side, side), size, size)


def unit_area(crystals: np.ndarray) -> float:
    """The crystal's area at which two that face each other across a ring have a factor of 1."""
    return 2 * float(np.median(np.hypot(*crystals.T[:2]))) * math.sqrt(2 * math.pi)


def centred(crystals: np.ndarray) -> tuple[np.ndarray, Grid]:
    """Crystals moved along the axis to its middle, and a grid whose affine gives their old axes."""
    middle = np.array([0, 0, (crystals[:, 2].min() + crystals[:, 2].max()) / 2])
    grid = default_grid(Scanner(crystals - middle))
    placement = centred_affine(grid.shape, (-grid.pixel_size, grid.pixel_size, grid.plane_spacing))
    placement[:3, 3] += middle
    return crystals - middle, replace(grid, placement=placement)
