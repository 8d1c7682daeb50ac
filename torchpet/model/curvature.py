"""Products with the posterior's Gauss-Newton Hessian, by differences of gradients."""

import torch
from torch import Tensor

from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.linalg import directional_derivative
from torchpet.model.target import Target
from torchpet.model.unknowns import Gradients

_STEP = 0.02  # the largest change in z or a white value: above rounding, and still near linear


class Curvature:
    """Q + Jᵀ H J at one position, for up to 16 directions at a time.

    J is the Jacobian of the activity, H the Hessian of Φ(u), and Q that of the prior's smooth
    part. Leaving out the map's second derivative keeps the sum positive.
    """

    def __init__(self, target: Target, z: Tensor, white: Tensor) -> None:
        self._posterior, self._unknowns = target.posterior, target.unknowns
        self._gaussian = target.gaussian
        self._terms = [term for term in target.terms if term.is_active and term.is_smooth]
        self._z = chains_innermost(torch.cat([z] * WIDTH))
        self._white = torch.cat([white] * WIDTH)
        self._target = target
        self._centre = target.given(self._unknowns.split(self._white))
        self._here = self._centre.call(self._gradients, self._z)

    def along_z(self, directions: Tensor) -> Tensor:
        """The block of z and z, by one-sided differences."""
        in_u, prior = self._centre.call(
            directional_derivative, self._gradients, [self._z], [directions], _STEP, self._here
        )
        misfit = self._centre.call(self._posterior.pull_back, self._z, in_u)
        return self._gaussian.project(misfit + prior)

    def __call__(self, directions: Tensor, whites: Tensor) -> tuple[Tensor, Tensor]:
        """The whole product, by central differences."""
        in_u, prior, direct = directional_derivative(
            self._all_gradients, [self._z, self._white], [directions, whites], _STEP
        )
        into = self._unknowns.split(direct)
        misfit = self._centre.call(self._posterior.pull_back, self._z, in_u, into=into)
        return self._gaussian.project(misfit + prior), self._unknowns.join(into) + whites

    def _gradients(self, z: Tensor, into: Gradients | None = None) -> tuple[Tensor, Tensor]:
        """Of Φ with respect to u, and of the prior with respect to z."""
        image = self._posterior.activity(z)
        in_u = self._posterior.data.evaluate(image, value=False, gradient=True, into=into)[1]
        prior = self._gaussian.gradient(z)
        for term in self._terms:
            prior = prior + term.gradient(z)
            self._unknowns.add_gradients(into, term, z)
        return in_u, prior

    def _all_gradients(self, z: Tensor, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Those two, and the gradient with respect to the unknowns while u is held fixed."""
        into = self._unknowns.split(torch.zeros_like(white))
        conditional = self._target.given(self._unknowns.split(white))
        gradients = conditional.call(self._gradients, z, into)
        # A positive unknown is an exponential, whose second derivative is left out too.
        for name, change in self._unknowns.split(white - self._white).items():
            if (own := self._unknowns.by_name[name]).positive:
                into[name] = into[name] * torch.exp(-own.sd / own.centre * change)
        return *gradients, self._unknowns.join(into)
