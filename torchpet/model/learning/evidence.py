"""What a batch of posterior draws says about the evidence p(y | hyperparameters).

Take a mode of the Gaussian with prior variance v and posterior mean m. Its effective degrees of
freedom, γ = 1 - Var(posterior) / v, say how far the data determine it (MacKay, 1992). Then
∂ log p(y) / ∂ log v = (m²/v - γ) / 2. Modes that the data don't reach have m = γ = 0 and drop out,
which is what makes the updates quick.

A user's term that gives the mode a precision t has a part in that. The derivative is then
(m²/v - s γ - m₀²/v) / 2, where s = (1/v) / (1/v + t) is the fraction of the prior's precision that
is not the term's, and m₀ is the mode's prior mean with the term in place.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpet.model.gaussian import Gaussian, squared_frequencies
from torchpet.state import Stateful

_STEEP = 4.0  # a ratio of two variances over eight pairs that chance seldom gives
# Of the running means: eight pairs of chains are noisy, but the target moves. They lag, so Σγ is
# still overstated when the edge term comes in. Its constants were fitted with that: it then relaxes
# from the smooth side, whereas from the rough side it settles on edges around the noise.
_RATE = 0.4


class EnergyGradients(NamedTuple):
    """The gradients in z of the energy's parts, at each chain."""

    data: Tensor
    prior: Tensor  # all of it, the user's terms included
    #: Those of the user's terms alone, if there are any: at each chain, and at the Gaussian's mean.
    added: tuple[Tensor, Tensor] | None


class Evidence(Stateful):
    """Running statistics of the Gaussian's modes, each shaped like an image.

    ``signal`` holds m²/v, and ``local_dof`` spreads the last batch's Σ γ over the pixels.
    ``with_unknowns`` says that the chains sample more than z.
    """

    stateful = ("means",)

    def __init__(self, gaussian: Gaussian, with_unknowns: bool) -> None:
        self._gaussian, self._with_unknowns = gaussian, with_unknowns
        self.means: list[Tensor] = []
        self.signal = self.local_dof = torch.zeros(0)
        #: The chains' deviations from their mean, and the data's gradients at them.
        self.last_batch = self.signal, self.signal
        self._terms: tuple[Tensor | float, Tensor | float] = (1.0, 0.0)  # s, and m₀²/v

    def observe(self, z: Tensor, gradients: EnergyGradients) -> None:
        """Take in a batch of draws.

        By Stein's identity, the fraction of a mode's posterior precision that comes from one part
        of the energy is the covariance of the mode with that part's gradient.
        """
        gaussian, centre = self._gaussian, z.mean(0, keepdim=True)
        parts = [gradients.data]
        self.last_batch = z - centre, gradients.data
        self.local_dof = torch.mul(*self.last_batch).mean(0)
        if gradients.added is not None:
            parts += [gradients.added[0], gradients.prior - gradients.added[0], z - centre]
        modes, parts = gaussian.analyse(z - centre), [gaussian.analyse(part) for part in parts]
        covariances = [(modes * part).mean(0) for part in parts]
        if self._with_unknowns:
            # A mode that trades against an unknown has a wide spread and a steep misfit at once,
            # and their covariance is all noise. The data's fraction is also 1 less the prior's.
            prior = gaussian.analyse(gradients.prior)
            steep = parts[0].var(0) > _STEEP * prior.var(0)
            covariances[0] = torch.where(steep, 1 - (modes * prior).mean(0), covariances[0])
        new = [self._padded(covariance * gaussian.scales.sign()) for covariance in covariances]
        self.means = [a.lerp(b, _RATE) for a, b in zip(self.means or new, new, strict=True)]
        self.signal = self._padded(gaussian.whiten(centre)[0] ** 2)
        if gradients.added is not None:
            self._terms = self._effect_of_terms(gradients.added[1])

    @property
    def expected_signal(self) -> Tensor:
        """s γ + m₀²/v, which m²/v comes to at the top of the evidence. With no terms it is γ."""
        return self._terms[0] * self.means[0] + self._terms[1]

    def bounded_expected_signal(self) -> Tensor:
        """The same, with the mean γ of each octave of |k|² brought within 0 to 1.

        The true γ lie there, but the estimates for the few broadest modes can be far outside. That
        hardly shows in Σ γ, but these modes decide the length. Bounding each mode alone would turn
        the noise of the many fine ones into a bias.
        """
        dof, frequencies = self.means[0], squared_frequencies(self._gaussian.grid).to(self.signal)
        lowest = frequencies.where(frequencies > 0, math.inf).min()
        octaves = (1 + frequencies / lowest).log2().round().long()
        sums = dof.new_zeros(int(octaves.max()) + 1).index_add(0, octaves.flatten(), dof.flatten())
        means = (sums / octaves.flatten().bincount().clamp_min(1))[octaves]
        return self._terms[0] * (dof - means + means.clamp(0, 1)) + self._terms[1]

    @property
    def effective_dof(self) -> float:
        """Σ γ, the effective degrees of freedom: the number of values that the data determine."""
        return max(float(self.means[0].sum()), 1.0)

    @property
    def built_in_dof(self) -> float:
        """The part of Σ γ that the user's terms leave to the built-in parts of the prior."""
        return max(float(self.expected_signal.sum()), 1.0)

    def spectrum_ratio(self, length: float) -> Tensor:
        """Each mode's variance at another length, over that at the length in force."""
        gaussian = self._gaussian
        top, bottom = (self._padded(gaussian.spectrum(d)) for d in (length, gaussian.length))
        return torch.where((top > 0) & (bottom > 0), top / bottom, 1).to(self.signal)

    def _effect_of_terms(self, gradient_at_mean: Tensor) -> tuple[Tensor, Tensor]:
        added, own, variance = (mean.clamp_min(1e-12) for mean in self.means[1:])
        scales = self._padded(self._gaussian.scales)
        # The posterior's variance, over the prior's fraction of its precision, is the prior's.
        narrowing = (variance / (own + added) / scales**2).nan_to_num(0).clamp_max(1)
        shift = self._padded(self._gaussian.analyse(gradient_at_mean)[0]) * scales * narrowing
        return own / (own + added), shift**2

    def _padded(self, modes: Tensor) -> Tensor:
        """Put zeros in for the modes that a truncated expansion leaves out."""
        out = modes.new_zeros(self._gaussian.grid.shape)
        out[tuple(map(slice, modes.shape))] = modes
        return out
