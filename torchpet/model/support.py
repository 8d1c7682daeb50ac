"""The support: the voxels that may hold activity. The air beyond it is 0, and is not sampled."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputWarning
from torchpet.grid import Grid
from torchpet.kernels.separable import blur
from torchpet.model.data_term import DataTerm
from torchpet.scan.mu_map import MuMap

_MARGIN = 10.0  # mm around the tissue, for the nose and ears, and a map that is a little off
_PATCH = 6.0  # mm: the sd of the Gaussian window in which activity in the air is looked for
# What the first image must show there to count. MLEM empties the air slowly, so it is never 0.
_LEVEL, _COUNTS = 0.5, 25  # of the tissue's median activity, and counts emitted from one patch
_SPREAD = 0.05  # or else of all counts, from anywhere in the air: unmodelled scatter gives that


def support_of(mu_map: MuMap, grid: Grid, data: DataTerm, image: Tensor) -> Tensor | None:
    """The tissue with a margin, or None if all voxels are to be sampled.

    The counts, by way of a first ``image``, can only veto it. So no rounding can move its border,
    and a run that is resumed on another machine finds the same one.
    """
    from scipy.ndimage import distance_transform_edt

    tissue = mu_map.tissue_on(grid)
    if not tissue.any():
        return None
    margin = max(_MARGIN, 1.5 * max(grid.spacing))
    support = torch.from_numpy(distance_transform_edt(~tissue, grid.spacing) <= margin)
    if support.all():
        return None
    support, sensitivity = support.to(image.device), data.sensitivity()
    counts = image * sensitivity
    sigmas = [_PATCH / h for h in grid.spacing]
    in_air, seen = blur(torch.cat([counts, sensitivity]) * ~support, sigmas)
    voxels = math.prod(max(2 * math.sqrt(math.pi) * sigma, 1) for sigma in sigmas)
    usual = np.median(image[0].cpu().numpy()[tissue])
    sources = (in_air > _LEVEL * float(usual) * seen) & (in_air * voxels > _COUNTS) & ~support
    fraction = float((counts * ~support).sum() / counts.sum())
    if not sources.any() and fraction < _SPREAD:
        # With no background, one count on a line that misses the support would be impossible.
        return support if data(support[None] * image.mean()).isfinite().all() else None
    warnings.warn(
        f"{fraction:.1%} of the true counts seem to come from more than {margin:g} mm outside the "
        "mu-map's tissue, so the air is sampled too, which takes longer. Unless there is a source "
        "in the air, the map is misplaced or cuts off the body, or scatter is not allowed for.",
        InputWarning,
        stacklevel=3,
    )
    return None
