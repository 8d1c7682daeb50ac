"""What a batch of posterior draws says about the evidence p(y | hyperparameters).

Take a mode with prior variance v and posterior mean m, and let γ = 1 - Var(posterior) / v be the
share of it that the data determine. Then ∂ log p(y) / ∂ log v = (m²/v - γ) / 2. Modes that the
data don't reach have m = γ = 0 and drop out, which is what makes the updates quick.

A user's term that gives the mode a precision t has a part in that. The slope is then
(m²/v - s γ - m₀²/v) / 2, where s = (1/v) / (1/v + t) is the share of the prior's precision that is
ours, and m₀ is where the term alone pulls the mode.
"""

import math

import torch
from torch import Tensor

from torchpet.grid import Grid
from torchpet.model.target import Target
from torchpet.state import Stateful

_STEEP = 4.0  # a ratio of two variances over eight pairs that chance seldom gives
_RATE = 0.4  # of the running means: eight pairs of chains are noisy, but the target moves


class Evidence(Stateful):
    """``determined`` holds γ and ``signal`` holds m²/v for each mode, shaped like an image."""

    stateful = ("means",)

    def __init__(self, target: Target) -> None:
        self._target, self._gaussian = target, target.gaussian
        self._added = [term for term in target.prior.added_terms.values() if term in target.terms]
        self.means: list[Tensor] = []
        self.signal = torch.zeros(0)

    def observe(self, z: Tensor, gradient: Tensor) -> None:
        """By Stein's identity, a part's share of a mode is their covariance with its gradient.

        ``gradient`` is that of the target's energy at z.
        """
        gaussian, centre = self._gaussian, z.mean(0, keepdim=True)
        terms = [term.gradient(z) for term in self._target.terms if term.is_active]
        prior = sum(terms, start=gaussian.gradient(z))
        gradients = [gradient - prior]
        if self._added:
            added = self._added_gradient(z)
            gradients += [added, prior - added, z - centre]
        modes, forces = gaussian.analyse(z - centre), [gaussian.analyse(g) for g in gradients]
        products = [(modes * force).mean(0) for force in forces]
        if self._target.unknowns:
            # A mode that trades against an unknown has a wide spread and a steep misfit at once,
            # and their covariance is all noise. The data's share is also 1 less the prior's.
            pull = gaussian.analyse(prior)
            steep = forces[0].var(0) > _STEEP * pull.var(0)
            products[0] = torch.where(steep, 1 - (modes * pull).mean(0), products[0])
        new = [self.whole(product * gaussian.scales.sign()) for product in products]
        self.means = [a.lerp(b, _RATE) for a, b in zip(self.means or new, new, strict=True)]
        self.signal = self.whole(gaussian.whiten(centre)[0] ** 2)

    @property
    def determined(self) -> Tensor:
        return self.means[0]

    @property
    def ours(self) -> Tensor:
        """s γ + m₀²/v: what m²/v comes to at the top of the evidence."""
        if not self._added:
            return self.determined
        added, own, variance = (mean.clamp_min(1e-12) for mean in self.means[1:])
        gaussian = self._gaussian
        with self._target.at_mean():
            pull = self._added_gradient(gaussian.mean.expand(1, *gaussian.grid.shape).clone())
        scales = self.whole(gaussian.scales)
        # The posterior's variance, over the prior's share of its precision, is the prior's.
        narrowing = (variance / (own + added) / scales**2).nan_to_num(0).clamp_max(1)
        shift = self.whole(gaussian.analyse(pull)[0]) * scales * narrowing
        return self.determined * own / (own + added) + shift**2

    def _added_gradient(self, z: Tensor) -> Tensor:
        return torch.stack([term.gradient(z) for term in self._added]).sum(0)

    @property
    def our_freedom(self) -> float:
        return max(float(self.ours.sum()), 1.0)

    def whole(self, modes: Tensor) -> Tensor:
        """Put zeros in for the modes that a truncated expansion leaves out."""
        out = modes.new_zeros(self._gaussian.grid.shape)
        out[tuple(map(slice, modes.shape))] = modes
        return out

    def spectrum_ratio(self, length: float, other: float) -> Tensor:
        """Each mode's variance at one length, over that at another."""
        top, bottom = (self.whole(self._gaussian.spectrum(d)) for d in (length, other))
        return torch.where((top > 0) & (bottom > 0), top / bottom, 1).to(self.signal)

    @property
    def freedom(self) -> float:
        """Σ γ, the number of values that the data determine."""
        return max(float(self.determined.sum()), 1.0)

    def step(self, slopes: Tensor, weights: Tensor, damping: float, signal: Tensor) -> float:
        """A scoring step for a parameter that changes each log v by ``slopes``, at the best scale.

        It is the gap between the means of the slopes under m²/v and under γ, over their variance.
        """
        under_data, under_signal = (x * weights for x in (self.ours, signal))
        if not (under_data.sum() > 1 and under_signal.sum() > 0):
            return 0.0
        centred = slopes - (under_data * slopes).sum() / under_data.sum()
        gap = float((under_signal * centred).sum() / under_signal.sum())
        return gap / (max(float((under_data * centred**2).sum() / under_data.sum()), 0) + damping)


def resolution(grid: Grid, area: float, freedom: float) -> float:
    """The side of a cell of the object that holds one determined value. ``area`` is one plane's."""
    planes = math.prod(grid.shape[:-2])
    side = (area * planes * grid.plane_spacing / freedom) ** (1 / 3)
    layers = min(max(planes * grid.plane_spacing / side, 1), planes)
    return math.sqrt(area * layers / freedom)
