"""How large the model's error is, and how much too narrow it leaves the intervals.

Counts that scatter φ times as much as Poisson's about their means give intervals that are too
narrow by √φ. An error that is shared by neighbouring bins does not average out, so φ is estimated
again each time that the bins are pooled further. See docs/fit.md.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchpet.model.data.term import Cells
from torchpet.selection.pooling import halved

_LEVELS = 16  # of pooling, each of which halves every axis
_LEAST_DEGREES_OF_FREEDOM = 40  # which give φ to about a fifth


class _Moments(NamedTuple):
    """Sums over the cells of one level. θ is a cell's mean, and s the variance of its residual.

    The weight w = 1 / (s + 1) is Pearson's, but no nearly empty cell can rule a sum.
    """

    cells: float
    excess: float  # Σ w ((y - θ)² - s), averaged over the draws: 0 for a right model
    noise: float  # Σ w s
    poisson: float  # Σ w θ
    fitted: float  # Σ w Var θ, the effective degrees of freedom that the image takes
    signal: float  # Σ w θ² (1 - Var θ / θ), the excess that a relative error of 1 would leave
    noise_squared: float  # Σ (w s)²
    cross: float  # Σ w² s θ²
    signal_squared: float  # Σ (w θ²)²

    def excess_variance(self, error_squared: float, draws: int) -> float:
        squares = self.noise_squared + error_squared * (
            2 * self.cross + error_squared * self.signal_squared
        )
        return 2 * squares * (1 - self.fitted / self.noise) + 3 * self.fitted / draws

    def degrees_of_freedom(self, draws: int) -> float:
        """Of the χ² law that the residuals of a right model follow."""
        if not (self.poisson > self.fitted and self.signal > 0):
            return 0.0
        return 2 * (self.noise - self.fitted) ** 2 / self.excess_variance(0, draws)


def misfit_size(blocks: Iterable[Cells], pixels: int) -> dict[str, dict[str, float]] | None:
    """``MisfitSums.size`` of these blocks."""
    sums = MisfitSums()
    for cells in blocks:
        sums.add(cells)
    return sums.size(pixels)


class MisfitSums:
    """Takes a scan's cells block by block. They hold the means of several posterior draws."""

    def __init__(self) -> None:
        self._sums = torch.zeros(_LEVELS, len(_Moments._fields), dtype=torch.float64)
        self._draws, self._pooled = 0, False

    @torch.no_grad()
    def add(self, cells: Cells) -> None:
        self._draws, self._pooled = len(cells.expected), cells.variance is not None
        if self._draws < 2:
            return
        for level in range(_LEVELS):
            self._sums[level] += _moments(cells)
            if cells.counts.numel() == 1:
                self._sums[level + 1 :] += _moments(cells)
                break
            cells = halved(cells)

    def size(self, pixels: int) -> dict[str, dict[str, float]] | None:
        """The misfit in the ``bins``, and at the scales of ``pixels`` and of large ``regions``.

        None if there is only one draw, or the counts leave too few degrees of freedom to tell.
        """
        draws, levels = self._draws, [_Moments(*row) for row in self._sums.tolist()]
        levels = [m for m in levels if m.degrees_of_freedom(draws) >= _LEAST_DEGREES_OF_FREEDOM]
        if not levels:
            return None
        fine = next((m for m in reversed(levels) if m.cells >= pixels), levels[0])
        # A list's pools are larger than pixels. Their error is taken to be even within each.
        dilution = min(fine.cells / pixels, 1.0) if self._pooled else 1.0
        return {
            "bins": _record(levels[0], draws),
            "pixels": _record(fine, draws, dilution),
            "regions": _record(levels[-1], draws),
        }


def _moments(cells: Cells) -> Tensor:
    draws, centre = len(cells.expected), cells.expected.mean(0)
    scatter = (cells.expected - centre).square_().sum(0) / (draws - 1)
    added = torch.zeros_like(centre) if cells.variance is None else cells.variance.mean(0)
    counts, mean, scatter, added = (
        torch.where(cells.live, x, 0) for x in (cells.counts, centre, scatter, added)
    )
    weight = 1 / (mean + added + 1)
    noise, signal = weight * (mean + added), weight * mean**2
    # The count itself estimates its Poisson variance, without bias even if the mean is wrong.
    squares = (counts - mean) ** 2 + scatter * (draws - 1) / draws
    terms = (
        cells.live,
        weight * (squares - counts - added),
        noise,
        weight * mean,
        weight * scatter,
        signal - weight * mean * scatter,
        noise**2,
        noise * signal,
        signal**2,
    )
    return torch.stack([term.sum().cpu().double() for term in terms])


def _record(moments: _Moments, draws: int, dilution: float = 1.0) -> dict[str, float]:
    """The relative rms ``error`` and the ``widening`` √φ, with their 95% intervals."""
    degrees = moments.degrees_of_freedom(draws)
    dispersion = max(1 + moments.excess / (moments.noise - moments.fitted), 0)
    record = {
        "cells": int(moments.cells),
        "p": float(special.chdtrc(degrees, degrees * dispersion)),
    }
    found = max(moments.excess, 0)
    margin = 1.96 * math.sqrt(moments.excess_variance(found / moments.signal, draws))
    for end, excess in (("", found), ("_low", max(found - margin, 0)), ("_high", found + margin)):
        record[f"error{end}"] = math.sqrt(excess / moments.signal)
        added = dilution * excess / (moments.poisson - moments.fitted)
        record[f"widening{end}"] = math.sqrt(1 + added)
    return record
