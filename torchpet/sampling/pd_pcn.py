"""The primal-dual preconditioned Crank-Nicolson sampler of Zhou et al."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchpet.errors import InputError, InputWarning, integer
from torchpet.kernels.chains import inner, weighted
from torchpet.kernels.differences import differences_adjoint, screened_laplacian
from torchpet.kernels.layout import chains_innermost
from torchpet.model.gaussian import leading
from torchpet.model.target import Target
from torchpet.optimize.admm import minimise, without_tv
from torchpet.sampling.pcnl import PCNL
from torchpet.state.settings import AUTO, auto_or_number

_TOLERANCE = 3e-3  # of ADMM: any φ* and η* keep the chain exact


class PDPCN(PCNL):
    """pCNL with g(z) = ∇Φ(z) + ∇ᵀη* + ρ ∇ᵀ(∇z - φ*), cut to the leading ``modes``.

    That is the z-gradient of ADMM's Lagrangian at its solution (z*, φ*, η*), and the chains
    start around z*. Prior terms other than TV count as part of Φ. ``penalty`` is ρ.
    """

    stateful = ("penalty", "dual_gradient", "anchor")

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
        self._tv = target.prior.tv_term
        self._smooth, scales = without_tv(target), target.gaussian.scales
        if (self.modes or 0) > (most := int(scales.count_nonzero())):
            raise InputError(
                f"sampler.modes is {self.modes}, but the prior has only {most}. "
                "Give fewer, or null for all."
            )
        # ∇ᵀη* and ∇ᵀφ*
        self.dual_gradient = self.anchor = scales.new_zeros(target.prior.grid.shape)
        self._cut = (scales, self._leading(scales))

    def prepare(self, z: Tensor) -> Tensor:
        # With no TV term Φ alone may have no minimum, so z* is the posterior's mode.
        centre = z.mean(0, keepdim=True)
        found = minimise(self.target, centre, gaussian=not self._tv.is_active, tolerance=_TOLERANCE)
        if not found.converged:
            self.notes = (f"{found.complaint} PD-pCN is still exact, but may mix more slowly.",)
            warnings.warn(self.notes[0], InputWarning, stacklevel=2)
        self.dual_gradient = differences_adjoint(found.multiplier, self._tv.axes)[0].contiguous()
        self.anchor = differences_adjoint(found.split, self._tv.axes)[0].contiguous()
        return chains_innermost(found.z + (z - centre))

    def penalty_moments(self, z: Tensor) -> tuple[float, float]:
        """Their ratio is the ρ that brings g closest to the gradient of Ψ, in the C-norm."""
        wanted = self._by_mode(self._tv.gradient(z) - self.dual_gradient)
        strain = self._by_mode(self._strain(z))
        return float(inner(wanted, strain).mean()), float(inner(strain, strain).mean())

    def _potential_and_drift(self, z: Tensor) -> tuple[Tensor, Tensor]:
        potential, gradient = self._smooth.potential_and_gradient(z)
        if self._tv.is_active:
            potential = potential + self._tv(z)
            gradient = gradient.add(self._strain(z), alpha=self.penalty).add_(self.dual_gradient)
        return potential, self._by_mode(gradient)

    def _strain(self, z: Tensor) -> Tensor:
        """∇ᵀ(∇z - φ*)."""
        axes = self._tv.axes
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

    def adopt(self, state: Any, parameters: Mapping[str, Any]) -> Any:
        super().adopt(state, parameters)
        return self.init(state.z) if "penalty" in parameters else state
