"""Maximum-likelihood expectation maximisation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import Operator


def mlem_iterates(operator: Operator, likelihood: Likelihood) -> Iterator[Tensor]:
    """u ← u Aᵀ(factors y / θ) / Aᵀ factors, from a flat image, as batches of one, for ever.

    A pixel that no line crosses is zero.
    """
    counts, factors = likelihood.counts, likelihood.factors
    sensitivity = operator.adjoint(factors[None])
    seen = sensitivity > 0
    image = seen * (counts.sum() / sensitivity.sum())
    while True:
        expected = likelihood.expected(operator(image))
        ratio = torch.where(expected > 0, counts / expected, 0)
        image = torch.where(seen, image * operator.adjoint(factors * ratio) / sensitivity, 0)
        yield image
