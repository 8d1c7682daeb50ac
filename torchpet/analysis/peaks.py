"""The peak of a region: the mean in its hottest millilitre, as PERCIST's SUVpeak."""

import math

import numba
import numpy as np
from scipy import fft

from torchpet.analysis.draws import Draws
from torchpet.grid import Grid

_RADIUS = (3000 / (4 * math.pi)) ** (1 / 3)  # mm, of a sphere of 1 mL
_POINTS = 64  # across the sphere at least, to find each pixel's share of it
_MOST_SAMPLES = 4096  # of all chains: more would cost time, and hardly move an interval
_LEAST_DRAWS = 16
_BATCH_VALUES = 2**20  # that are transformed at once, or else one image


def peak_draws(
    draws: Draws, grid: Grid, region: np.ndarray, pixel: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Each region's peak, ``(chain, draw, region)``, for draws spread evenly through the run.

    The regions are as ``grid.labels.shares`` gives them. The sphere is centred on a pixel that
    is at least half in the region; failing any, on one that is most in it. It may reach beyond
    the region, and what of it is beyond the grid does not count.
    """
    largest = np.maximum.reduceat(share, _starts(region))
    kept = share >= np.minimum(largest, 0.5)[region]
    starts, centres = _starts(region[kept]), np.array(np.unravel_index(pixel[kept], grid.shape))

    sphere = _sphere(grid)
    reach = np.array(sphere.shape) // 2
    low = np.maximum(centres.min(1) - reach, 0)
    high = np.minimum(centres.max(1) + reach + 1, grid.shape)
    padded = [fft.next_fast_len(int(n), real=True) for n in high - low + 2 * reach]
    spectrum = fft.rfftn(sphere, padded)
    places = np.ravel_multi_index(tuple(centres + (reach - low)[:, None]), padded)

    batch, workers = max(1, _BATCH_VALUES // math.prod(padded)), numba.get_num_threads()

    def sums(images: np.ndarray) -> np.ndarray:
        product = fft.rfftn(images, padded, workers=workers)
        product *= spectrum
        smooth = fft.irfftn(product, padded, overwrite_x=True, workers=workers)
        return smooth.reshape(len(images), -1).take(places, axis=1)

    within = sums(np.ones((1, *(high - low)), np.float32))
    chains, length = draws.shape[:2]
    stride = math.ceil(length / max(_MOST_SAMPLES // chains, _LEAST_DRAWS))
    box = (slice(None), *map(slice, low, high))

    def peaks(images: np.ndarray) -> np.ndarray:
        means = (sums(images[i : i + batch]) / within for i in range(0, chains, batch))
        return np.concatenate([np.maximum.reduceat(part, starts, axis=1) for part in means])

    return np.stack([peaks(draws.images(draw)[box]) for draw in range(0, length, stride)], axis=1)


def _starts(region: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(region, prepend=-1))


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
