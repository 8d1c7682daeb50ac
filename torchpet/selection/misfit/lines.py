"""The checks that need no sinogram: of any lines, and of a list's crystals."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpet.model.data.term import LocalData
from torchpet.model.unknowns import Position
from torchpet.physics.counting_error import shard_background_variance
from torchpet.scan import Scan, pools
from torchpet.scan.events import Events
from torchpet.selection.misfit.absorption import absorb
from torchpet.selection.misfit.scores import Score, best_of, deviance_residual
from torchpet.selection.misfit.sinograms import least_background

_FEWEST_LINES = 30  # of the sample, that must end at a crystal for its mean to be known
_LEAST_CRYSTAL = 0.3
_LEAST_BACKGROUND = 0.12  # a right model can come out 7% low, as the image takes up some of it


def line_scores(data: LocalData, at: Position, scan: Scan, image: Tensor) -> dict[str, Score]:
    """Every check that applies, at the posterior mean ``image``, a batch of one."""
    scores = {
        "background": _background(data, at, scan, image),
        "crystal": _crystal(data, at, scan, image),
    }
    return {name: score for name, score in scores.items() if score is not None}


def _background(data: LocalData, at: Position, scan: Scan, image: Tensor) -> Score | None:
    """A score test with the observed information, which the bins that have counts can give.

    The estimated change of the background has the variance 1 / information from the prompts. The
    delayeds, which are independent of them, add the relative variance of the background itself.
    """
    if (known := data.background_total(at)) is None or not (background := float(known)) > 0:
        return None
    sensitivity, blocks = data.sensitivity(at), list(data.expected(image, at))
    ratios = [torch.where(mean > 0, own.counts / mean, 0) for own, mean in blocks]
    weights = [torch.where(mean > 0, own.counts / mean**2, 0) for own, mean in blocks]
    left = [mean.clone() for _, mean in data.expected(torch.zeros_like(image), at)]
    # Empty pixels stay put. The counts press them against zero, which would pass for evidence.
    absorbed = absorb(data, at, image, left, weights, floor=0)
    score = _total([d * ratio for d, ratio in zip(left, ratios, strict=True)])
    score -= background - _total([sensitivity * absorbed])
    information = _total([d * weight * d for d, weight in zip(left, weights, strict=True)])
    if not information > 0:
        return None
    least = max(least_background(_total([sensitivity * image]), background), _LEAST_BACKGROUND)
    size = score / information
    variance = 1 / information + shard_background_variance(scan, data.scan) / background**2
    return Score(size, abs(size) / math.sqrt(variance), least)


def _total(pieces: list[Tensor]) -> float:
    return sum(float(piece.sum(dtype=torch.float64)) for piece in pieces)


def _crystal(data: LocalData, at: Position, scan: Scan, image: Tensor) -> Score | None:
    """Each crystal's events against its mean, which a sample of all lines estimates."""
    events = scan.geometry
    if not isinstance(events, Events) or (means := data.sample_means(scan, image, at)) is None:
        return None
    from scipy.spatial import KDTree

    sample, count = pools.Sample.of(np.asarray(scan.sample)), len(events.crystals)
    parts = means[0].double().cpu().numpy()
    ends = KDTree(events.crystals).query(np.stack([sample.first, sample.second]))[1]
    lines, mean, variance = (
        np.bincount(np.ravel(ends), np.tile(x, 2), count)
        for x in (parts > 0, parts, parts**2 * (1 - sample.chance))
    )
    counts = scan.counts_by_crystal()
    known = np.flatnonzero(lines >= _FEWEST_LINES)
    if not len(known):
        return None
    mean, excess = mean[known], (counts - mean)[known]
    # The sample's error grows with the mean, so a high count is judged as if it were the mean.
    spread = 1 + variance[known] / mean * np.maximum(1 + excess / mean, 1)
    z = deviance_residual(excess / spread, mean / spread) * (
        np.abs(excess) >= _LEAST_CRYSTAL * mean
    )
    if not z.any():
        return Score(0.0, 0.0, _LEAST_CRYSTAL)
    worst = z.argmax()
    size = float(excess[worst] / mean[worst])
    return Score(size, best_of(z[worst], len(known)), _LEAST_CRYSTAL, f"crystal {known[worst]}")
