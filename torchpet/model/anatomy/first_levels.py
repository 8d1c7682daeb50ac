"""First guesses of the levels, and of the field that they multiply."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpet.kernels.separable import blur
from torchpet.kernels.shares import Shares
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


def fitted_outside(
    data: DataTerm,
    shares: Shares,
    background: Tensor,
    tissue: Tensor,
    field: Tensor,
    levels: Tensor,
) -> Tensor:
    """EM for flat structures and a smooth background, which is then clear of their spill."""
    seen, sigmas = data.sensitivity() * tissue, [1.0] * (field.ndim - 1)
    sizes, near = shares.sums(seen), blur(background * seen, sigmas)
    for _ in range(_STEPS):
        back = tissue * data.back_projected_ratio(
            tissue * (background * field + shares.paint(levels))
        )
        levels = torch.where(sizes > 0, levels * shares.sums(back) / sizes, levels)
        field = torch.where(near > 0, field * blur(background * back, sigmas) / near, field)
    return field


def filled_in(image: Tensor, known: Tensor) -> Tensor:
    """The image where ``known`` is 1, and elsewhere a mean of the nearest such pixels."""
    sigma, filled, weight = 1.0, image * known, known
    while sigma < 2 * max(image.shape):
        sigmas = [sigma] * (image.ndim - 1)
        trust = sigma**-4  # so that a wider mean counts only where the narrower ones are empty
        filled = filled + 1e-2 * trust * blur(image * known, sigmas)
        weight, sigma = weight + 1e-2 * trust * blur(known, sigmas), 2 * sigma
    return torch.where(weight > 0, filled / weight, image)
