"""A scanner's crystals as columns round the axis, times rings along it."""

import math

import numpy as np

from torchpet.errors import InputError
from torchpet.scan.scanner import Scanner

_SAME = 0.01  # mm: coordinates that differ by less are one, stored in single precision
_MOST_COLUMNS, _MOST_RINGS = 4096, 1024  # the tables of their pairs must fit in memory
_LEAST_FILLED = 0.25  # of the places at which a column crosses a ring


class Unbinnable(InputError):
    """The list cannot be binned. The message is the reason, as a clause."""


class Rings:
    """The live crystals of a scanner whose rings are all alike, be they circles or polygons.

    A column is the crystals that share x and y. Crystals at one place, such as the energy windows
    of one element, are in columns of their own.
    """

    def __init__(self, scanner: Scanner) -> None:
        from scipy.spatial import KDTree

        x, y, ring = (_levels(axis) for axis in scanner.crystals.T)
        place = np.unique(x * len(x) + y, return_inverse=True)[1]
        repeat = _repeats(place * len(x) + ring)
        column = np.unique(repeat * len(x) + place, return_inverse=True)[1]
        columns, rings = int(column.max()) + 1, int(ring.max()) + 1
        if rings < 2 or place.max() < 2 or len(x) < _LEAST_FILLED * columns * rings:
            raise Unbinnable("its crystals do not form several rings that are alike")
        if columns > _MOST_COLUMNS or rings > _MOST_RINGS:
            raise Unbinnable(
                f"it has {rings:,} rings of {columns:,} crystals, beyond the limit of "
                f"{_MOST_RINGS:,} rings of {_MOST_COLUMNS:,}"
            )
        places = _means(place, scanner.crystals[:, :2])
        #: The z of each ring, rising, and the evenly spaced heights that lie closest to them.
        self.z = _means(ring, scanner.crystals[:, 2:])[:, 0]
        self.lowest, self.ring_pitch = _lattice(self.z)
        #: The usual distance of a crystal from the axis, and from its neighbour in the ring.
        self.radius = float(np.median(np.hypot(*places.T)))
        self.pitch = float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))
        if not self.pitch < self.radius:
            raise Unbinnable("its crystals do not surround the axis")
        #: How many crystals a ring without gaps would have, and the angle of one of them.
        self.around = round(math.pi / math.asin(self.pitch / (2 * self.radius)))
        self.phase = math.atan2(places[0, 1], places[0, 0])

        alive = np.flatnonzero(scanner.efficiency > 0)
        used, live_column = np.unique(column[alive], return_inverse=True)
        #: The x and y of each column that has a live crystal.
        self.xy = _means(column, scanner.crystals[:, :2])[used]
        #: The crystal at each column and ring, or -1.
        self.crystal = np.full((len(used), rings), -1)
        self.crystal[live_column, ring[alive]] = alive
        #: Each crystal's column, or -1 if it is dead, and its ring.
        self.column, self.ring = np.full(len(x), -1, np.int32), ring.astype(np.int32)
        self.column[alive] = live_column


def _levels(values: np.ndarray) -> np.ndarray:
    """The rank of each value among the distinct ones."""
    order = np.argsort(values)
    levels = np.empty(len(values), np.int64)
    levels[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > _SAME)
    return levels


def _lattice(z: np.ndarray) -> tuple[float, float]:
    """The first and the step of even heights that fit rings with gaps between their blocks.

    A gap may be about a whole step, or else be spread over all the steps.
    """
    gaps = np.diff(z)
    fits = []
    for steps in (np.ones(len(gaps)), np.maximum(np.rint(gaps / np.median(gaps)), 1)):
        places = np.concatenate([[0], np.cumsum(steps)])
        step, first = np.polyfit(places, z, 1)
        fits.append((np.std(z - step * places), float(first), float(step)))
    return min(fits)[1:]


def _repeats(keys: np.ndarray) -> np.ndarray:
    """How often each key has come before."""
    order = np.argsort(keys, kind="stable")
    repeats = np.empty(len(keys), np.int64)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return repeats


def _means(group: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(group, axis) / np.bincount(group) for axis in points.T])
