"""First guesses of the levels, and of the field that they multiply."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpet.kernels.separable import blur
from torchpet.model.data_term import DataTerm

Map = Callable[[Tensor], Tensor]

_STEPS = 25  # of EM. The learning's Newton steps do the rest
_FLOOR = 1e-3  # of a level, which must have a logarithm


def fitted_levels(data: DataTerm, image_of: Map, sums_of: Map, levels: Tensor) -> Tensor:
    """EM for the levels of a linear model ``image_of``, whose transpose is ``sums_of``."""
    seen = sums_of(data.sensitivity())
    for _ in range(_STEPS):
        ratios = sums_of(data.back_projected_ratio(image_of(levels)))
        levels = torch.where(seen > 0, levels * ratios / seen, levels)
    return levels.clamp_min(_FLOOR)


def filled_in(image: Tensor, known: Tensor) -> Tensor:
    """The image where ``known`` is 1, and elsewhere a mean of the nearest such pixels."""
    sigma, filled, weight = 1.0, image * known, known
    while sigma < 2 * max(image.shape):
        sigmas = [sigma] * (image.ndim - 1)
        trust = sigma**-4  # so that a wider mean counts only where the narrower ones are empty
        filled = filled + 1e-2 * trust * blur(image * known, sigmas)
        weight, sigma = weight + 1e-2 * trust * blur(known, sigmas), 2 * sigma
    return torch.where(weight > 0, filled / weight, image)
