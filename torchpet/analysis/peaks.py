"""The peak of a region: the mean in its hottest millilitre, as PERCIST's SUVpeak."""

import math

import numba
import numpy as np
from scipy import fft, sparse

from torchpet.analysis.regions import first_of_each
from torchpet.grid import Grid

_RADIUS = (3000 / (4 * math.pi)) ** (1 / 3)  # mm, of a sphere of 1 mL
_POINTS = 64  # across the sphere at least, to find each pixel's share of it
_BATCH_VALUES = 2**20  # that are transformed at once, or else one image


class Peaks:
    """Finds the regions' peaks. ``fractions`` is how much of each pixel each region fills.

    The sphere is centred on a pixel that is at least half in the region; failing any, on one that
    is most in it. It may reach beyond the region, and what of it is beyond the grid does not count.
    """

    def __init__(self, grid: Grid, fractions: sparse.csr_array) -> None:
        pairs = fractions.tocoo()
        largest = np.maximum.reduceat(pairs.data, first_of_each(pairs.row))
        kept = pairs.data >= np.minimum(largest, 0.5)[pairs.row]
        self._starts = first_of_each(pairs.row[kept])
        centres = np.array(np.unravel_index(pairs.col[kept], grid.shape))

        sphere = _sphere(grid)
        reach = np.array(sphere.shape) // 2
        low = np.maximum(centres.min(1) - reach, 0)
        high = np.minimum(centres.max(1) + reach + 1, grid.shape)
        self._box = (slice(None), *map(slice, low, high))
        self._padded = [fft.next_fast_len(int(n), real=True) for n in high - low + 2 * reach]
        self._spectrum = fft.rfftn(sphere, self._padded)
        self._places = np.ravel_multi_index(tuple(centres + (reach - low)[:, None]), self._padded)
        self._within = self._sums(np.ones((1, *(high - low)), np.float32))

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """``(image, region)``."""
        images, batch = images[self._box], max(1, _BATCH_VALUES // math.prod(self._padded))
        parts = (images[i : i + batch] for i in range(0, len(images), batch))
        means = (self._sums(part) / self._within for part in parts)
        return np.concatenate([np.maximum.reduceat(part, self._starts, axis=1) for part in means])

    def _sums(self, images: np.ndarray) -> np.ndarray:
        workers = numba.get_num_threads()
        product = fft.rfftn(images, self._padded, workers=workers)
        product *= self._spectrum
        smooth = fft.irfftn(product, self._padded, overwrite_x=True, workers=workers)
        return smooth.reshape(len(images), -1).take(self._places, axis=1)


def _sphere(grid: Grid) -> np.ndarray:
    """The share of each pixel that is in the sphere, or the disc, about the middle one."""
    squares, shape = np.zeros(()), []
    for size, pixels in zip(grid.spacing, grid.shape, strict=True):
        count = 2 * min(math.ceil(_RADIUS / size - 0.5), pixels - 1) + 1
        points = math.ceil(_POINTS / count) | 1
        places = ((np.arange(count * points) + 0.5) / points - count / 2) * size
        squares = np.add.outer(squares, places**2)
        shape += [count, points]
    inside = (squares <= _RADIUS**2).reshape(shape)
    return inside.mean(axis=tuple(range(1, len(shape), 2)), dtype=np.float32)
