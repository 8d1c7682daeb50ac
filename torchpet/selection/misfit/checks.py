"""Choosing the checks that apply to a scan and its model."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.model.likelihoods import Poisson
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.scan import Scan
from torchpet.selection.misfit.lines import line_scores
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
    is_sinogram = (
        scan.angles is not None
        and scan.sensitivity is None
        and min(len(np.unique(x)) for x in (scan.angles, scan.bin_positions)) >= _FEWEST
    )
    with target.at_mean():
        if is_sinogram:
            scores = sinogram_scores(target, position, scan, image)
        else:
            scores = line_scores(data, scan, image)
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
    typical = plane.square().sum() / plane.sum()
    sides = (plane, plane.flip(0), plane.T, plane.T.flip(0))
    return any(s[0].mean() > max(_BRIGHT * typical, _RISE * s[3].mean()) for s in sides)
