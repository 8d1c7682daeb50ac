"""The checks that need no sinogram: of any lines, and of a list's crystals."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpet.model.data_term import DataTerm
from torchpet.scan import Lines, Scan, pools
from torchpet.scan.events import Events
from torchpet.selection.misfit.absorption import unabsorbed
from torchpet.selection.misfit.scores import Score, best_of, surprise
from torchpet.selection.misfit.sinograms import least_background

_FEWEST_LINES = 30  # of the sample, that must end at a crystal for its mean to be known
_LEAST_CRYSTAL = 0.3
_LEAST_BACKGROUND = 0.12  # a right model can come out 7% low, as the image takes up some of it


def line_scores(data: DataTerm, scan: Scan, image: Tensor) -> dict[str, Score]:
    """Every check that applies, at the posterior mean ``image``, a batch of one."""
    scores = {"background": _background(data, scan, image), "crystal": _crystal(data, scan, image)}
    return {name: score for name, score in scores.items() if score is not None}


def _background(data: DataTerm, scan: Scan, image: Tensor) -> Score | None:
    """A score test with the observed information, which a list's events alone can give."""
    if scan.of_a_list().get("background_total", 0) is None or not np.any(scan.background):
        return None
    means = [mean for _, mean in data.expected(image)]
    pairs = list(zip(data.likelihoods, means, strict=True))
    ratios = [torch.where(mean > 0, own.counts / mean, 0) for own, mean in pairs]
    weights = [torch.where(r > 0, r / mean, 0) for r, mean in zip(ratios, means, strict=True)]
    changes = [own.background.expand_as(mean).clone() for own, mean in pairs]
    background, total = _total(changes), _total(means)
    # Empty pixels stay put. The counts press them against zero, which would pass for evidence.
    left = unabsorbed(data, image, changes, weights, floor=0)
    score = _total([d * (ratio - 1) for d, ratio in zip(left, ratios, strict=True)])
    information = _total([d * weight * d for d, weight in zip(left, weights, strict=True)])
    if not (information > 0 and background > 0):
        return None
    least = max(least_background(total - background, background), _LEAST_BACKGROUND)
    return Score(score / information, abs(score) / math.sqrt(information), least)


def _total(pieces: list[Tensor]) -> float:
    return sum(float(piece.sum(dtype=torch.float64)) for piece in pieces)


def _crystal(data: DataTerm, scan: Scan, image: Tensor) -> Score | None:
    """Each crystal's events against its mean, which the list's sample of lines estimates."""
    events = scan.geometry
    if scan.sample is None or not isinstance(events, Events):
        return None
    from scipy.spatial import KDTree

    sample, count = pools.Sample.of(scan.sample), len(events.crystals)
    projection = Lines(sample.first, sample.second).projection(scan.grid)
    trues = sample.factors * projection.project(data.blurred(image))[0].cpu().numpy()
    scale = data.unknowns.by_name.get("background_scale")
    background = sample.background * (1.0 if scale is None else float(scale.value.mean()))
    shares = (trues + background).astype(float) / sample.chance
    ends = KDTree(events.crystals).query(np.stack([sample.first, sample.second]))[1]
    lines, mean, variance = (
        np.bincount(np.ravel(ends), np.tile(x, 2), count)
        for x in (shares > 0, shares, shares**2 * (1 - sample.chance))
    )
    counts = scan.counts_by_crystal()
    known = np.flatnonzero(lines >= _FEWEST_LINES)
    if not len(known):
        return None
    mean, excess = mean[known], (counts - mean)[known]
    # The sample's error grows with the mean, so a high count is judged as if it were the mean.
    spread = 1 + variance[known] / mean * np.maximum(1 + excess / mean, 1)
    z = surprise(excess / spread, mean / spread) * (np.abs(excess) >= _LEAST_CRYSTAL * mean)
    if not z.any():
        return Score(0.0, 0.0, _LEAST_CRYSTAL)
    at = z.argmax()
    size = float(excess[at] / mean[at])
    return Score(size, best_of(z[at], len(known)), _LEAST_CRYSTAL, f"crystal {known[at]}")
