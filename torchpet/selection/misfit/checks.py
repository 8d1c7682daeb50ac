"""Choosing the checks that apply to a scan and its model."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.model.likelihoods import Poisson
from torchpet.model.target import Target
from torchpet.model.typical import count_weighted_activity
from torchpet.model.unknowns import Position
from torchpet.scan import ObliqueSinograms, Scan
from torchpet.selection.misfit.lines import line_scores
from torchpet.selection.misfit.oblique import oblique_scores
from torchpet.selection.misfit.sinograms import sinogram_scores

_FEWEST = 8  # distinct views and bins, for differences between them to mean something
_BRIGHT, _RISE = 0.1, 1.3  # a border: of the typical activity, and of that three pixels within


@torch.no_grad()
def fit_checks(
    target: Target, position: Position, scan: Scan, image: Tensor
) -> dict[str, dict[str, Any]]:
    """The record of each check that applies, by name.

    ``position`` is where some chains are, and ``image`` the posterior mean as a batch of one.
    All checks assume Poisson counts, so none applies under another likelihood.
    """
    data = target.posterior.data
    if type(data.likelihood) is not Poisson or not 0 < float(image.sum()) < math.inf:
        return {}
    axes = (scan.angles, scan.bin_positions)
    if data.local.is_sinogram and min(len(np.unique(x)) for x in axes) >= _FEWEST:
        scores = sinogram_scores(target, position, scan, image)
    else:
        at, lines = target.posterior.unknowns.mean(position), scan.geometry
        scores = line_scores(data.local, at, scan, image)
        if isinstance(lines, ObliqueSinograms) and min(lines.shape[:2]) >= _FEWEST:
            scores |= oblique_scores(data.local, at, lines, image)
    records = {
        k: score.record() for k, score in scores.items() if math.isfinite(score.z + score.size)
    }
    if "outside" in records:
        records["outside"]["piled_up"] = _piled_up(image)
    return records


def _piled_up(image: Tensor) -> bool:
    """Whether the image rises toward a bright border, as it does to mimic what lies beyond it."""
    plane = image.reshape(-1, *image.shape[-2:]).mean(0)
    if min(plane.shape) < _FEWEST:
        return False
    typical = count_weighted_activity(plane)
    sides = (plane, plane.flip(0), plane.T, plane.T.flip(0))
    return any(s[0].mean() > (_RISE * s[3].mean()).clamp_min(_BRIGHT * typical) for s in sides)
