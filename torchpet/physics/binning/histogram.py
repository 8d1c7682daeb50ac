"""Counting a list's events into their bins, piece by piece."""

import math

import numpy as np

from torchpet.kernels.jit import cached
from torchpet.physics.binning.bins import Binning
from torchpet.physics.events import EventPiece

_BATCH = 2**15  # events, whose temporary arrays stay in the cache


class Histogram:
    """The prompts in each bin, and the delayeds of each crystal."""

    def __init__(self, binning: Binning) -> None:
        self.binning, across, rings = binning, binning.across, binning.rings
        self.counts = np.zeros(binning.shape)
        self.delayeds_by_crystal = np.zeros(len(rings.column))
        #: The prompts and the delayeds that lie beside the bins.
        self.beside = np.zeros(2, np.int64)
        #: The prompts on dead crystals, or on pairs out of coincidence. They are in no bin.
        self.unrecorded = 0

        # Each pair of columns has its number from 1 on, negative if the ends are swapped.
        numbers = 1 + np.arange(len(across.view), dtype=np.int32)
        pair = np.zeros((len(rings.xy),) * 2, np.int32)
        pair[across.first, across.second], pair[across.second, across.first] = numbers, -numbers
        axial = binning.axial_bins().T.reshape(len(rings.z), len(rings.z), -1)
        tof = binning.tof
        self._tables = (
            *(rings.column, rings.ring, pair),
            *(np.ascontiguousarray(x, np.int32) for x in (binning.transaxial_bins().T, axial)),
            (across.middle - (tof.start if tof else 0)).astype(np.float32),
            1 / tof.width if tof else 0.0,
        )

    def add(self, piece: EventPiece) -> None:
        counts = self.counts.reshape(math.prod(self.counts.shape[:2]), -1)
        sums = counts, self.delayeds_by_crystal, self.beside
        for start in range(0, len(piece.pairs), _BATCH):
            part = slice(start, start + _BATCH)
            a, b = np.array(piece.pairs[part].T, np.intp, order="C")
            delayed, recorded = np.array(piece.delayed[part]), self.binning.scanner.coincident(a, b)
            offsets = np.zeros(len(a)) if piece.tof is None else piece.tof[part].astype(float)
            self.unrecorded += int(np.count_nonzero(~(recorded | delayed)))
            _count(a, b, offsets, delayed, recorded, *self._tables, *sums)


def _loop(
    first: np.ndarray,
    second: np.ndarray,
    offsets: np.ndarray,
    delayed: np.ndarray,
    recorded: np.ndarray,
    column: np.ndarray,
    ring: np.ndarray,
    pair: np.ndarray,
    transaxial: np.ndarray,
    axial: np.ndarray,
    middle: np.ndarray,
    bins_per_mm: float,
    counts: np.ndarray,
    delayeds: np.ndarray,
    beside: np.ndarray,
) -> None:
    # The bins are found first. A loop that then only adds can wait for many of them at once.
    found, flat = 0, np.empty(len(first), np.int64)
    for i in range(len(first)):
        a, b, offset = first[i], second[i], offsets[i]
        if delayed[i]:
            delayeds[a] += 1
            delayeds[b] += 1
        if not recorded[i]:
            continue
        number = pair[column[a], column[b]]
        swapped, p = number < 0, abs(number) - 1
        low, high = (ring[b], ring[a]) if swapped else (ring[a], ring[b])
        depth = (middle[p] + (-offset if swapped else offset)) * bins_per_mm
        line = place = -1
        if number != 0 and 0 <= depth < transaxial.shape[1]:
            line, place = transaxial[p, int(depth)], axial[low, high, int(depth)]
        if line < 0 or place < 0:
            beside[int(delayed[i])] += 1
        else:
            flat[found] = line * counts.shape[1] + place
            found += not delayed[i]
    all_counts = counts.reshape(-1)
    for i in range(found):
        all_counts[flat[i]] += 1


_count = cached(_loop, nogil=True)
