"""The density that a sampler sees: the one path from the components to a gradient."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from torchpet.kernels.chains import combined
from torchpet.model.posterior import Posterior
from torchpet.model.terms import Term
from torchpet.model.unknowns import Position, Slopes, Unknowns


class Target:
    """A density exp(-Ψ(z)) relative to the prior's Gaussian measure, given the unknowns in force.

    Ψ is Φ, the misfit to the counts, plus the prior's terms. Values are float64, one for each
    chain. It follows the posterior's hyperparameters. Without ``data`` there is no Φ, and
    ``keep`` chooses among the terms. ``unknowns`` are those that chains on it have to sample.
    """

    def __init__(
        self,
        posterior: Posterior,
        *,
        data: bool = True,
        keep: Callable[[Term], bool] = bool,
        unknowns: Unknowns | None = None,
    ) -> None:
        self.posterior, self.prior = posterior, posterior.prior
        self.gaussian, self.has_data = posterior.prior.gaussian, data
        self.terms = [term for term in posterior.terms.values() if keep(term)]
        self.unknowns = posterior.unknowns if unknowns is None else unknowns

    def potential(self, z: Tensor) -> Tensor:
        """Ψ(z)."""
        return self._evaluate(z, value=True, gradient=False)[0]

    def potential_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluate(z, value=True, gradient=True)

    def energy_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log density of z, Gaussian included, and its gradient."""
        potential, gradient = self.potential_and_gradient(z)
        return potential + self.gaussian(z), self._whole(z, gradient)

    def gradient(self, z: Tensor) -> Tensor:
        """The energy's gradient alone, which is cheaper."""
        return self._whole(z, self._evaluate(z, value=False, gradient=True)[1])

    def misfit_gradient(self, z: Tensor) -> Tensor:
        """The gradient of Φ alone."""
        return self.only(lambda _: False)._evaluate(z, value=False, gradient=True)[1]

    def joint(self, position: Position, value: bool = True) -> tuple[Tensor, Position]:
        """The energy of a whole position, the unknowns' priors included, and its gradient.

        Without ``value``, zeros stand for the energy, which is cheaper.
        """
        z, slopes = position["z"], {name: position[name] for name in self.unknowns.by_name}
        with self.unknowns.holding(position):
            energy, gradient = self._evaluate(z, value=value, gradient=True, slopes=slopes)
        if value:
            energy += self.gaussian(z) + self.unknowns.join(position).double().square().sum(1) / 2
        return energy, {"z": self._whole(z, gradient), **slopes}

    def only(self, keep: Callable[[Term], bool]) -> "Target":
        """The same, with fewer of the prior's terms."""
        fewer = copy.copy(self)
        fewer.terms = [term for term in self.terms if keep(term)]
        return fewer

    def at_mean(self) -> AbstractContextManager[None]:
        """Within this, all chains share the unknowns' mean, so a batch may have any size."""
        return self.unknowns.holding(self.unknowns.mean(self.unknowns.held))

    def _whole(self, z: Tensor, gradient: Tensor) -> Tensor:
        return self.gaussian.project(self.gaussian.gradient(z).add_(gradient))

    @torch.no_grad()
    def _evaluate(
        self, z: Tensor, value: bool, gradient: bool, slopes: Slopes | None = None
    ) -> tuple[Tensor, Tensor]:
        posterior = self.posterior
        if self.has_data:
            image = posterior.activity(z)
            total, slope = posterior.data.evaluate(
                image, value=value, gradient=gradient, slopes=slopes
            )
            slope = posterior.pull_back(z, slope, slopes) if gradient else z
        else:
            total, slope = z.new_zeros(len(z), dtype=torch.float64), torch.zeros_like(z)
        for term in self.terms:
            if term.is_active:
                total = total + term(z) if value else total
                slope = combined((1, slope), (1, term.gradient(z))) if gradient else slope
                self.unknowns.add_slopes(slopes, term, z)
        return total, slope
