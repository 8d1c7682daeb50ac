"""The density that a sampler sees: the one path from the components to a gradient."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpet.kernels.chains import combined
from torchpet.model.posterior import Posterior
from torchpet.model.terms import Term
from torchpet.model.unknowns import Binding, Gradients, Position, Result, Unknowns, binding, bound


class Target:
    """A density exp(-Ψ(z)) relative to the prior's Gaussian measure.

    Ψ is Φ, the misfit to the counts, plus the prior's terms. Values are float64, one for each
    chain. It follows the posterior's hyperparameters. Without ``data`` there is no Φ, and
    ``keep`` chooses among the terms. ``unknowns`` are those that chains on it have to sample.

    ``joint`` is a function of a whole position. The functions of z alone are conditional on the
    unknowns, whose values ``given`` fixes. A target that was given none takes those of the
    ``call`` that it is used in, and outside any the unknowns' ``start``.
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
        self._given: Binding | None = None

    def given(self, position: Position) -> "Target":
        """The density of z, conditional on the unknowns' values in a position.

        Keep it while z moves: what components compute from the unknowns alone is kept with it.
        """
        conditional = copy.copy(self)
        conditional._given = self.call(binding, {k: x for k, x in position.items() if k != "z"})
        return conditional

    def given_mean(self, position: Position | None = None) -> "Target":
        """Conditional on the unknowns' mean over the chains, so that a batch may have any size.

        The chains are those of a position, or else those that this target is given.
        """
        unknowns = self.posterior.unknowns
        return self.given(unknowns.mean(self.at | (position or {})))

    @property
    def at(self) -> Position:
        """The white values of all the unknowns, on which the functions of z are conditional."""
        return self.call(self.posterior.unknowns.whites)

    def call(self, function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        """Call a function, in which the model's components see the values that were given."""
        with bound(self._given):
            return function(*arguments, **options)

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
        z, gradients = position["z"], {name: position[name] for name in self.unknowns.by_name}
        conditional = self.given(position)
        energy, gradient = conditional._evaluate(z, value=value, gradient=True, into=gradients)
        if value:
            energy += self.gaussian(z) + self.unknowns.join(position).double().square().sum(1) / 2
        return energy, {"z": self._whole(z, gradient), **gradients}

    def only(self, keep: Callable[[Term], bool]) -> "Target":
        """The same, with fewer of the prior's terms."""
        fewer = copy.copy(self)
        fewer.terms = [term for term in self.terms if keep(term)]
        return fewer

    def prior_alone(self) -> "Target":
        """The same, without Φ."""
        prior = copy.copy(self)
        prior.has_data = False
        return prior

    def _whole(self, z: Tensor, gradient: Tensor) -> Tensor:
        return self.gaussian.project(self.gaussian.gradient(z).add_(gradient))

    @torch.no_grad()
    def _evaluate(
        self, z: Tensor, value: bool, gradient: bool, into: Gradients | None = None
    ) -> tuple[Tensor, Tensor]:
        posterior = self.posterior
        with bound(self._given):
            if self.has_data:
                image = posterior.activity(z)
                total, in_u = posterior.data.evaluate(
                    image, value=value, gradient=gradient, into=into
                )
                in_z = posterior.pull_back(z, in_u, into=into) if gradient else z
            else:
                total, in_z = z.new_zeros(len(z), dtype=torch.float64), torch.zeros_like(z)
            for term in self.terms:
                if term.is_active:
                    total = total + term(z) if value else total
                    in_z = combined((1, in_z), (1, term.gradient(z))) if gradient else in_z
                    self.unknowns.add_gradients(into, term, z)
        return total, in_z
