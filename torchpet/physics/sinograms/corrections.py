"""Which bins of a 3-D sinogram are live, and their factors and background."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchpet.physics.delayeds import smooth_levels, smooth_pattern
from torchpet.physics.sinograms.acquisition import PerBin, SinogramAcquisition, Where
from torchpet.physics.sinograms.spans import pair_weights
from torchpet.progress import tracked


class Bins(NamedTuple):
    """Factors and background are 0 where a bin is not live."""

    live: np.ndarray
    factors: np.ndarray
    background: np.ndarray | None


class Corrections:
    """All but the calibration and the mu-map."""

    def __init__(self, acquisition: SinogramAcquisition) -> None:
        self._prompts = prompts = acquisition.data
        summed, delayeds = acquisition.sums_ring_pairs, acquisition.delayeds
        self._pairs = [pair_weights(prompts, segment, summed) for segment in prompts.segments]
        self._mask, self._factors = acquisition.mask, acquisition.factors
        self._background, self._additive = acquisition.background, acquisition.is_additive
        self._timed = any(x and x.times > 1 for x in (self._mask, self._factors, self._background))
        # Arc correction can give bins beyond the ring, where there is no line.
        self._inside = np.abs(prompts.positions) < prompts.radius
        self._randoms: tuple[list[np.ndarray], np.ndarray] | None = None
        if delayeds is not None:
            self._randoms = self._smoothed(delayeds)

    def by_time(self, number: int, where: Where = ...) -> Iterator[Bins]:
        """Of some bins in the segment of this number, for each time of flight."""
        for time in range(self._prompts.times):
            if self._timed or not time:
                bins = self._at(number, time, where)
            yield bins

    def _at(self, number: int, time: int, where: Where) -> Bins:
        prompts, segment = self._prompts, self._prompts.segments[number]

        def spread(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, prompts.shape(segment))[where]

        live, background = spread(self._inside), None
        if self._mask:
            live = live & self._mask.read(number, time, where)
        if self._factors:
            factors = self._factors.read(number, time, where, live) * live
        else:
            factors = live.astype(np.float32)
        if given := self._background:
            used = factors > 0 if self._additive else live
            background = given.read(number, time, where, used) * live
            if not given.is_number:
                background *= given.times / prompts.times
            if self._additive:
                background = background * factors.astype(float)
        factors = factors * spread(self._pairs[number])
        if self._randoms is not None:
            levels, pattern = self._randoms
            randoms = spread(levels[number][:, None, None]) * spread(pattern) * (factors > 0)
            background = randoms if background is None else background + randoms
        return Bins(live, factors, background)

    def _smoothed(self, delayeds: PerBin) -> tuple[list[np.ndarray], np.ndarray] | None:
        """The randoms of a bin are its sinogram's level times a pattern that all of them share."""
        prompts, levels = self._prompts, []
        summed, exposure = np.zeros((2, prompts.views, prompts.bins))
        share = 1 if delayeds.is_number else delayeds.times / prompts.times
        for number in tracked(range(len(prompts.segments)), "Smoothing the delayeds"):
            segment = prompts.segments[number]
            totals, times = np.zeros(segment.size), np.zeros(prompts.shape(segment), np.int16)
            for time, bins in enumerate(self.by_time(number)):
                live = bins.factors > 0
                counts = delayeds.read(number, time, ..., live) * live
                totals += share * counts.sum(axis=(1, 2), dtype=float)
                summed += share * counts.sum(axis=0, dtype=float)
                times += live
            pairs = segment.pairs(prompts.rings)
            levels.append(pairs * smooth_levels(totals, pairs * times.sum(axis=(1, 2))))
            exposure += np.einsum("a,avb->vb", levels[-1], times)
        if not (total := summed.sum()):
            return None
        pattern = smooth_pattern(summed, exposure, total)
        return levels, pattern * total / (pattern * exposure).sum()
