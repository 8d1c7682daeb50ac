"""Likelihoods: how probable the counts are, given the line integrals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import number
from torchpet.kernels.poisson import poisson_energy, poisson_gradient
from torchpet.model.component import Component, pull_back
from torchpet.model.forward.additive import AdditiveTerm, LinearTerm
from torchpet.model.forward.named import by_name
from torchpet.model.unknowns import Unknown
from torchpet.scan import Scan

Additive = Sequence[AdditiveTerm] | Mapping[str, AdditiveTerm] | None


class Likelihood(Component):
    """Φ, minus the log likelihood of line integrals ``(chain, *bins)``.

    A bin is ``live`` unless it is masked or its line misses the image. ``counts``, ``factors``
    and ``background`` are zero in the others. Large data come in blocks, each with its own copy
    of the likelihood.

    Args:
        background_sd: The relative uncertainty of the background's scale. Above 0, the scale is
            sampled as ``background_scale``: its log is normal about 0, with this sd.
        additive: Instances of :class:`AdditiveTerm`, as a list or by name.
    """

    _derived = ("gradient",)
    _defining = ("forward", "expected", "counts", "factors", "background")
    bins: Tensor
    live: Tensor

    def __init__(self, background_sd: float = 0.0, additive: Additive = None) -> None:
        super().__init__()
        self.background_sd = number("likelihood.background_sd", background_sd, least=0, most=2)
        self.additive_terms: Any = by_name("likelihood.additive", additive, AdditiveTerm, "term")

    @property
    def is_set_up(self) -> bool:
        return hasattr(self, "bins")

    @property
    def is_plain(self) -> bool:
        """Whether it is Poisson's, with nothing added but the scan's background."""
        return type(self) is Poisson and not self.additive_terms

    @property
    def is_fixed(self) -> bool:
        """Whether it is plain and has no unknowns, so that ``bins`` say all about it."""
        return self.is_plain and not self.background_sd

    @property
    def has_linear_background(self) -> bool:
        """Whether it is Poisson's, and all that it adds is fixed arrays times amplitudes."""
        forwards = {type(term).forward for term in self.additive_terms.values()}
        return type(self) is Poisson and forwards <= {LinearTerm.forward}

    def background_amplitudes(self, chains: int) -> Tensor:
        """``(chain, basis)``: of the scan's background, and then of each linear term's bases."""
        scale = self._background_scale
        first = self.bins.new_ones(1) if scale is None else scale.value
        parts = first[:, None], *(term.amplitudes() for term in self.additive_terms.values())
        return torch.cat([part.expand(chains, -1) for part in parts], 1)

    def setup(self, scan: Scan, live: np.ndarray) -> None:
        """Take the measurement from the scan. An override calls this first."""
        factors = 1.0 if scan.factors is None else scan.factors
        background = 0.0 if scan.background is None else scan.background
        bins = [np.where(live, part, 0.0) for part in (scan.counts, factors, background)]
        self.register_buffer("bins", torch.tensor(np.stack(bins)), persistent=False)
        self.register_buffer("live", torch.tensor(live), persistent=False)
        spread = self.background_sd
        self._background_scale = (
            Unknown("background_scale", 1.0, spread, positive=True) if spread else None
        )
        for term in self.additive_terms.values():
            term.setup(scan)

    @property
    def counts(self) -> Tensor:
        """y, in each bin."""
        return self.bins[0]

    @property
    def factors(self) -> Tensor:
        """What multiplies each bin's line integral."""
        return self.bins[1]

    @property
    def background(self) -> Tensor:
        """The scan's, plus the additive terms. It is of each chain if any of that is sampled."""
        total = self.bins[2]
        if self._background_scale is not None:
            total = self._background_scale.over(self.live) * total
        for term in self.additive_terms.values():
            total = total + self.live * term()
        return total

    def expected(self, projection: Tensor) -> Tensor:
        """θ = factors * projection + background, the mean of the counts."""
        return self.factors * projection + self.background

    def forward(self, projection: Tensor) -> Tensor:
        """Φ for each chain, up to a constant. Sum in float64: the accept test needs it to 0.01."""
        raise NotImplementedError

    def gradient(self, projection: Tensor) -> Tensor:
        """Of Φ, by autograd unless you write it."""
        return pull_back(self, projection, None)


class Poisson(Likelihood):
    """Φ = Σ θ - y ln θ over the live bins, less its value at θ = y.

    A subclass that overrides ``expected`` changes θ, here and in the test of fit alike.
    """

    def forward(self, projection: Tensor) -> Tensor:
        changed = any(getattr(type(self), n) is not getattr(Poisson, n) for n in self._defining[1:])
        if changed or self.additive_terms:
            counts, live = self.counts, self.live.to(self.bins)
            bins = torch.stack([counts * live, live, torch.zeros_like(live)])
            return poisson_energy(self.expected(projection), bins)
        return poisson_energy(projection, self.bins, self._scales)

    def gradient(self, projection: Tensor) -> Tensor:
        if self.additive_terms:
            mean = torch.where(self.counts > 0, self.expected(projection), 1)
            return self.factors * (1 - self.counts / mean)
        return poisson_gradient(projection, self.bins, self._scales)

    def of_events(self, projection: Tensor) -> Tensor:
        """The plain Φ less Σ θ, which a list finds from its sensitivity."""
        return poisson_energy(projection, self.bins, self._scales, of_events=True)

    def gradient_of_events(self, projection: Tensor) -> Tensor:
        return poisson_gradient(projection, self.bins, self._scales, of_events=True)

    @property
    def _scales(self) -> Tensor | None:
        return None if self._background_scale is None else self._background_scale.value
