"""Labelled regions on a grid's fine cells, and the way there from a label image."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchpet.errors import InputError
from torchpet.grid.fine import Cells, factors_of
from torchpet.grid.resample import SAME_PLACE, resample


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels that a run knows.

    ``values`` is int32, with 0 for no label, and each of its axes is a whole multiple of the
    grid's. ``names`` has the names that were given, by label. ``outside`` has the share of a
    structure that lay beyond the grid, for those that had any: 1 if it is not in ``values``.
    ``groups`` has the labels of each composite region, by its name.
    """

    values: np.ndarray
    names: dict[int, str] = field(default_factory=dict)
    outside: dict[int, float] = field(default_factory=dict)
    groups: dict[str, list[int]] = field(default_factory=dict)

    @cached_property
    def present(self) -> np.ndarray:
        """The labels in ``values``, in rising order: that of the draws of ``region_mean``."""
        return np.unique(self.values[self.values != 0]).astype(np.int64)

    @property
    def listed(self) -> np.ndarray:
        """Those and the labels that lie outside the grid, in rising order."""
        return np.union1d(self.present, np.array(list(self.outside), np.int64))


def shares(labels: Labels, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where regions meet the pixels of a grid: the region's index, the flat pixel, and its share.

    They are in the order of the regions.
    """
    factors, pixels = (1, *factors_of(labels.values.shape, shape))[-3:], math.prod(shape)
    keys, counts = [], []
    for plane, slab in enumerate(labels.values.reshape(-1, factors[0], *labels.values.shape[-2:])):
        _, rows, columns = where = np.nonzero(slab)
        pixel = (plane * shape[-2] + rows // factors[1]) * shape[-1] + columns // factors[2]
        region = np.searchsorted(labels.present, slab[where])
        key, count = np.unique(region * pixels + pixel, return_counts=True)
        keys.append(key)
        counts.append(count)
    order = np.argsort(key := np.concatenate(keys))
    region, pixel = np.divmod(key[order], pixels)
    return region, pixel, np.concatenate(counts)[order] / math.prod(factors)


def carried(volume: np.ndarray, affine: np.ndarray, cells: Cells) -> Labels:
    """A label volume on the cells. A label that falls between their centres gets the nearest."""
    values = np.empty((1, *cells.shape)[-3:], np.int32)
    for plane, layer in zip(values, cells.planes(), strict=True):
        plane[:] = resample(volume, affine, layer, nearest=True)[0]
    sizes = _tally(values)
    within: Counter[int] = Counter()
    beyond: Counter[int] = Counter()
    lost: dict[int, list[np.ndarray]] = {}
    for labels, places in _voxels(volume, affine, cells):
        inside = ((places > -0.501) & (places < np.array(values.shape) - 0.499)).all(axis=1)
        found = _tally(labels[inside])
        within.update(found)
        beyond.update(_tally(labels[~inside]))
        for label in found.keys() - sizes.keys():
            lost.setdefault(label, []).append(places[inside & (labels == label)])
    for label in sorted(lost):
        _give_a_cell(values, label, np.concatenate(lost[label]), sizes)
    outside = dict.fromkeys(_tally(volume).keys() - sizes.keys(), 1.0)
    for label in beyond.keys() & sizes.keys():
        outside[label] = min(beyond[label] / (beyond[label] + within[label]), 0.99)
    return Labels(values.reshape(cells.shape), outside=dict(sorted(outside.items())))


def _tally(values: np.ndarray) -> dict[int, int]:
    labels, counts = np.unique(values[values != 0], return_counts=True)
    return dict(zip(labels.tolist(), counts.tolist(), strict=True))


def _voxels(
    volume: np.ndarray, affine: np.ndarray, cells: Cells
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Labelled voxels, and their centres as the cells' ``(plane, row, column)``, in pieces.

    For cells in a plane, only the voxels that the plane passes through.
    """
    to_cells = np.linalg.solve(cells.affine, affine)
    steps, origin = to_cells[2::-1, 2::-1], to_cells[2::-1, 3]
    for plane, labels in enumerate(volume):
        rows, columns = np.nonzero(labels)
        voxels = np.column_stack([np.full_like(rows, plane), rows, columns])
        places, kept = voxels @ steps.T + origin, np.ones(len(rows), bool)
        if len(cells.shape) == 2:
            places[:, 0] = 0
            back = (places - origin) @ np.linalg.inv(steps).T
            kept = (np.floor(back + 0.5 + SAME_PLACE) == voxels).all(axis=1)
        yield labels[rows, columns][kept], places[kept]


def _give_a_cell(values: np.ndarray, label: int, places: np.ndarray, sizes: dict[int, int]) -> None:
    """Take the cell nearest to the label's middle voxel that is not another label's last."""
    middle = places[np.argmin(np.linalg.norm(places - places.mean(0), axis=1))]
    centre = np.rint(middle).astype(int)
    for reach in range(1, max(values.shape) + 1):
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach + 1, values.shape)
        near = np.indices(high - low).reshape(3, -1).T + low
        for cell in map(tuple, near[np.argsort(np.linalg.norm(near - middle, axis=1))]):
            if sizes.get(owner := int(values[cell])) != 1:
                if owner:
                    sizes[owner] -= 1
                values[cell], sizes[label] = label, 1
                return
    raise InputError("it has more labels than the grid has room for. Use a finer grid.")
