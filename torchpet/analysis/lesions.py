"""A region's maximum, and the part of it that reaches a threshold, in one draw of the image.

A pixel that an outline cuts mixes the region with its neighbours, and most pixels of a small
tumour are cut. Counting them whole or not at all would misjudge its volume. So each counts by the
fraction p that the region fills, with the activity that the region has there:

    a = u - (what the neighbours put into the pixel) + (1 - p) c.

u is the pixel's value. A labelled neighbour is taken at its mean, and unlabelled tissue at the
value of the nearest unlabelled pixel. The level c, one for the region and the draw, makes the
mean of a over the region equal to the region's own mean, which is free of partial volume. The
region's activity lies between 0 and its maximum, so both a and what the neighbours leave are held
to that. A misjudged hot neighbour then spoils its own pixel, and not c.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from torchpet.analysis.regions import first_of_each
from torchpet.errors import InputError, number
from torchpet.grid import Grid

USUAL_THRESHOLD = "40%"
_ROUNDING = 1e-9  # of a sum of fractions


@dataclass(frozen=True)
class Threshold:
    """An activity, or if ``is_relative`` a percentage of the region's maximum in each draw."""

    value: float
    is_relative: bool

    @classmethod
    def of(cls, given: float | str) -> "Threshold":
        """From a number, or from text such as ``2.5`` or ``40%``."""
        is_relative = isinstance(given, str) and given.rstrip().endswith("%")
        try:
            value = float(given.strip().removesuffix("%")) if isinstance(given, str) else given
            return cls(number("", value, above=0, most=100 if is_relative else None), is_relative)
        except ValueError:
            raise InputError(
                "The threshold of the metabolic volume must be an activity above 0, such as 2.5, "
                f"or up to 100% of the maximum, such as 40%; got {given!r}."
            ) from None

    def words(self, unit: str) -> str:
        return f"{self.value:g}% of max" if self.is_relative else f"{self.value:g} {unit}"


class Lesions:
    """Measures regions in one image at a time.

    ``fractions`` is ``(region, pixel)``: how much of each pixel each region fills. ``members`` is
    ``(region, label)``, true for the labels that make up a region. The labels come first.
    """

    def __init__(
        self, grid: Grid, fractions: sparse.csr_array, members: np.ndarray, threshold: Threshold
    ) -> None:
        pairs, self._threshold = fractions.tocoo(), threshold
        self._pixel, self._fraction = pairs.col.astype(np.intp), pairs.data
        self._starts, self._counts = first_of_each(pairs.row), np.bincount(pairs.row)
        self._cut = cut = np.flatnonzero(pairs.data < 1 - _ROUNDING)
        self._cut_region, self._rest = pairs.row[cut].astype(np.intp), 1 - pairs.data[cut]
        self._sizes = self._sums(np.ones(len(pairs.data)))
        self._room = np.bincount(self._cut_region, pairs.data[cut] * self._rest, len(members))

        labelled = fractions[: members.shape[1]].T.tocsr()
        others = labelled[self._pixel[cut]].tocoo()
        others.data[members[self._cut_region[others.row], others.col]] = 0
        self._neighbours = others.tocsr()
        self._neighbours.eliminate_zeros()
        filled = labelled.sum(axis=1)
        self._unlabelled = (1 - filled[self._pixel[cut]]) * (filled == 0).any()
        self._nearest = np.zeros(len(cut), np.intp)
        if self._unlabelled.any():
            places = ndimage.distance_transform_edt(
                filled.reshape(grid.shape) > 0, grid.spacing, False, return_indices=True
            )
            nearest = places.reshape(len(grid.shape), -1)[:, self._pixel[cut]]
            self._nearest[:] = np.ravel_multi_index(tuple(nearest), grid.shape)

    def __call__(self, image: np.ndarray, means: np.ndarray) -> np.ndarray:
        """``(3, region)``: the maximum, and the fractions of volume and of activity at threshold.

        ``means`` are the regions' own, in this draw. The maximum is that of the pixels that lie
        wholly in the region, and at least its mean.
        """
        image, cut = image.ravel(), self._cut
        activity = image.take(self._pixel).astype(np.float64)
        mixed = activity[cut]
        activity[cut] = -np.inf
        largest = np.maximum(np.maximum.reduceat(activity, self._starts), means)

        mixed -= self._neighbours @ means[: self._neighbours.shape[1]]
        mixed -= self._unlabelled * image.take(self._nearest)
        mixed = mixed.clip(0, (1 - self._rest) * largest[self._cut_region])
        activity[cut] = mixed
        level = _over(means * self._sizes - self._sums(activity), self._room)
        mixed += self._rest * level[self._cut_region]
        activity[cut] = mixed.clip(0, largest[self._cut_region])

        least: float | np.ndarray = self._threshold.value
        if self._threshold.is_relative:
            least = np.where(largest > 0, largest * (least / 100), np.inf).repeat(self._counts)
        reaches = activity >= least
        of_activity = _over(self._sums(activity * reaches), self._sums(activity))
        return np.stack([largest, self._sums(reaches) / self._sizes, of_activity])

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self._fraction * values, self._starts)


def _over(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)
