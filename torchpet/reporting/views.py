"""The slices by which a volume is shown."""

from typing import NamedTuple

import numpy as np

_REVERSED = slice(None, None, -1)


class View(NamedTuple):
    words: str  # that follow a title
    names: str  # of the scanner's axes, rightward and upward
    where: tuple[int | slice, ...]  # the index that gives the picture, first row on top


def orthogonal_views(volume: np.ndarray) -> list[View]:
    """Transverse, coronal and sagittal slices through the centre of the hotter activity."""
    weights = np.nan_to_num(volume.astype(np.float64)) ** 2 + np.finfo(np.float64).tiny
    plane, row, column = (
        round(float(np.average(np.arange(n), weights=weights.sum(others))))
        for n, others in zip(volume.shape, ((1, 2), (0, 2), (0, 1)), strict=True)
    )
    return [
        View(f", plane {plane}", "xy", (plane,)),
        View(f", coronal, row {row}", "xz", (_REVERSED, row)),
        View(f", sagittal, column {column}", "yz", (_REVERSED, _REVERSED, column)),
    ]
