"""Dividing what the labels leave out, where that holds little of the activity.

It is not one level: there is air, the tissue around the labels, the gaps between them, and perhaps
a structure that was given no label. Each part gets a sampled level, so a needless one does no harm.
"""

import numpy as np

from torchpet.grid import Grid

FAR, NEAR, AMONG, RIM = range(4)
PLAIN = 4  # parts that come before the patches
_GAP = 1 / 30  # of the labels' extent: a gap up to twice as wide lies among them, as a sulcus does
_SHELL = 1 / 10  # and this far around them is near, as the skull and the scalp are to a brain


def _by_distance(labelled: np.ndarray, grid: Grid) -> np.ndarray:
    """For each cell of a fine image: whether it is far from the labelled ones, near, or among."""
    from scipy import ndimage

    factors = [fine // n for fine, n in zip(labelled.shape, grid.shape, strict=True)]
    # The parts need no finer lattice than half a pixel.
    steps = [2 if factor == 4 else 1 for factor in factors]
    coarse = labelled[tuple(slice(None, None, step) for step in steps)]
    if not coarse.any() or coarse.all():
        return np.full(labelled.shape, AMONG, np.int32)
    spacing = [h * step / f for h, step, f in zip(grid.spacing, steps, factors, strict=True)]
    extent = max(np.ptp(axis) * h for axis, h in zip(np.nonzero(coarse), spacing, strict=True))
    distance = ndimage.distance_transform_edt(~coarse, spacing)
    swollen = ndimage.binary_fill_holes(distance <= _GAP * extent)
    among = ndimage.distance_transform_edt(swollen, spacing) > _GAP * extent
    parts = np.where(among, AMONG, np.where(distance <= _SHELL * extent, NEAR, FAR))
    for axis, step in enumerate(steps):
        parts = parts.repeat(step, axis)
    return parts.astype(np.int32)


def divided_outside(labelled: np.ndarray, patches: np.ndarray, grid: Grid) -> np.ndarray:
    """The fine image of all parts, numbered from 0: the three above, the patches' rim, and each."""
    from scipy import ndimage

    rim = ndimage.binary_dilation(patches > 0, np.ones((3,) * patches.ndim))
    own = np.where(patches > 0, patches + RIM, rim * RIM)
    for axis, size in enumerate(labelled.shape):
        own = own.repeat(size // own.shape[axis], axis)
    return np.where(own > 0, own, _by_distance(labelled, grid)).astype(np.int32)
