"""Maximum-likelihood expectation maximisation."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpet.model.data_term import DataTerm


def mlem_iterates(data: DataTerm) -> Iterator[Tensor]:
    """u ← u Aᵀ(factors y / θ) / Aᵀ factors, from a flat image, as batches of one, for ever.

    A pixel that no line crosses is zero.
    """
    sensitivity = data.sensitivity()
    seen = sensitivity > 0
    image = seen * (data.total_counts() / sensitivity.sum())
    while True:
        image = torch.where(seen, image * data.back_projected_ratio(image) / sensitivity, 0)
        yield image


def mlem_image(data: DataTerm, iterations: int) -> Tensor:
    return next(itertools.islice(mlem_iterates(data), iterations - 1, None))
