"""The primal-dual preconditioned Crank-Nicolson sampler of Zhou et al."""

import warnings
from typing import Any

from torch import Tensor

from torchpet.errors import InputError, InputWarning, integer
from torchpet.kernels.chains import inner, weighted
from torchpet.kernels.differences import differences_adjoint, screened_laplacian
from torchpet.kernels.layout import chains_innermost
from torchpet.model.gaussian import leading
from torchpet.model.posterior import Target
from torchpet.optimize.admm import minimise
from torchpet.sampling.pcnl import PCNL
from torchpet.sampling.sampler import Info
from torchpet.sampling.tuning import Tuner
from torchpet.state.settings import AUTO, auto_or_number

_TOLERANCE = 3e-3  # of ADMM: any φ* and η* keep the chain exact


class PDPCN(PCNL):
    """pCNL with g(z) = ∇Φ(z) + ∇ᵀη* + ρ ∇ᵀ(∇z - φ*), cut to the leading ``modes``.

    That is the z-gradient of ADMM's Lagrangian at its solution (z*, φ*, η*), and the chains
    start around z*. Prior terms other than TV count as part of Φ. ``penalty`` is ρ.
    """

    stateful = ("penalty", "pull", "anchor")

    def __init__(
        self,
        step_size: float | str = AUTO,
        target_acceptance: float = 0.25,
        penalty: float | str = AUTO,
        modes: int | None = None,
    ) -> None:
        super().__init__(step_size, target_acceptance)
        given = auto_or_number("sampler.penalty", penalty, least=0)
        self.penalty, self.tunes_penalty = given or 0.0, given is None
        self.modes = None if modes is None else integer("sampler.modes", modes, least=1)

    def setup(self, target: Target) -> None:
        super().setup(target)
        self._smooth, scales = target.without("tv"), target.gaussian.scales
        if (self.modes or 0) > (most := int(scales.count_nonzero())):
            raise InputError(
                f"sampler.modes is {self.modes}, but the prior has only {most}. "
                "Give fewer, or null for all."
            )
        self.pull = self.anchor = scales.new_zeros(target.prior.grid.shape)  # ∇ᵀη* and ∇ᵀφ*
        self._cut = (scales, self._leading(scales))

    def prepare(self, z: Tensor) -> Tensor:
        # With no TV term Φ alone may have no minimum, so z* is the posterior's mode.
        centre, prior = z.mean(0, keepdim=True), self.target.prior
        mode = not prior.hyperparameters["tv_weight"]
        found = minimise(self.target, centre, gaussian=mode, tolerance=_TOLERANCE)
        if not found.converged:
            self.notes = (f"{found.complaint} PD-pCN is still exact, but may mix more slowly.",)
            warnings.warn(self.notes[0], InputWarning, stacklevel=2)
        self.pull = differences_adjoint(found.multiplier, prior.tv_axes)[0].contiguous()
        self.anchor = differences_adjoint(found.split, prior.tv_axes)[0].contiguous()
        return chains_innermost(found.z + (z - centre))

    def penalty_moments(self, z: Tensor) -> tuple[float, float]:
        """Their ratio is the ρ that brings g closest to the gradient of Ψ, in the C-norm."""
        prior = self.target.prior
        wanted = self._by_mode(
            prior.hyperparameters["tv_weight"] * prior.tv_gradient(z) - self.pull
        )
        strain = self._by_mode(self._strain(z))
        return float(inner(wanted, strain).mean()), float(inner(strain, strain).mean())

    def _potential_and_drift(self, z: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.target.prior
        potential, gradient = self._smooth.potential_and_gradient(z)
        if weight := prior.hyperparameters["tv_weight"]:
            potential = potential.add(prior.tv(z), alpha=weight)
            gradient = gradient.add(self._strain(z), alpha=self.penalty).add_(self.pull)
        return potential, self._by_mode(gradient)

    def _strain(self, z: Tensor) -> Tensor:
        """∇ᵀ(∇z - φ*)."""
        axes = self.target.prior.tv_axes
        laplacian = screened_laplacian(z, [(c / axes[-1]) ** 2 for c in axes]).sub_(z)
        return laplacian.mul_(axes[-1] ** 2).sub_(self.anchor)

    def _by_mode(self, gradient: Tensor) -> Tensor:
        """C^½ times a gradient, in the leading modes."""
        gaussian = self.target.gaussian
        if self._cut[0] is not gaussian.scales:  # the warm-up has changed C
            self._cut = (gaussian.scales, self._leading(gaussian.scales))
        return weighted(self._cut[1], gaussian.analyse(gradient))

    def _leading(self, scales: Tensor) -> Tensor:
        return scales if self.modes is None else scales * leading(scales, self.modes)

    @property
    def tuning(self) -> dict[str, float]:
        return {**super().tuning, "penalty": self.penalty}

    def tuner(self, steps: int) -> Tuner:
        return PenaltyTuner(self, steps) if self.tunes_penalty else Tuner(self, steps)


class PenaltyTuner(Tuner):
    """Fits ρ by least squares to the recent draws, until the step size starts to be averaged."""

    stateful = ("moments",)
    every = 20

    def __init__(self, sampler: PDPCN, steps: int) -> None:
        super().__init__(sampler, steps)
        self.moments = [0.0, 0.0]

    def update(self, before: Any, after: Any, info: Info) -> Any:
        if self.taken % self.every == 0 and self.taken < 0.7 * self.steps:
            new = self.sampler.penalty_moments(after.z)
            self.moments = [0.9 * old + x for old, x in zip(self.moments, new, strict=True)]
            if self.moments[1] > 0:
                self.sampler.penalty = max(self.moments[0] / self.moments[1], 0.0)
                after = self.sampler.init(after.z)
        return super().update(before, after, info)
