"""Products with the posterior's Gauss-Newton Hessian, by differences of gradients."""

import torch
from torch import Tensor

from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.model.target import Target
from torchpet.model.unknowns import Slopes

_NUDGE = 0.02  # the largest change in z or a white value: above rounding, and still near linear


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
        self._centre = self._unknowns.split(self._white)
        self._here = self._forces(self._z, None)

    def along_z(self, directions: Tensor) -> Tensor:
        """The block of z and z, by one-sided differences."""
        size = _NUDGE / _largest(directions).reshape(-1, *[1] * (directions.ndim - 1))
        image, prior, _ = self._forces(self._z + size * directions, None)
        with self._unknowns.holding(self._centre):
            misfit = self._posterior.pull_back(self._z, image - self._here[0])
        return self._gaussian.project((misfit + (prior - self._here[1])) / size)

    def __call__(self, directions: Tensor, whites: Tensor) -> tuple[Tensor, Tensor]:
        """The whole product, by central differences."""
        size = _NUDGE / torch.maximum(_largest(directions), _largest(whites))
        scale = size.reshape(-1, *[1] * (directions.ndim - 1))
        ahead, behind = (
            self._forces(self._z + sign * scale * directions, sign * size[:, None] * whites)
            for sign in (1, -1)
        )
        slopes = {name: ahead[2][name] - behind[2][name] for name in ahead[2]}
        with self._unknowns.holding(self._centre):
            misfit = self._posterior.pull_back(self._z, ahead[0] - behind[0], slopes)
        along_z = self._gaussian.project((misfit + (ahead[1] - behind[1])) / (2 * scale))
        return along_z, self._unknowns.join(slopes) / (2 * size[:, None]) + whites

    def _forces(self, z: Tensor, shift: Tensor | None) -> tuple[Tensor, Tensor, Slopes]:
        """The gradients of Φ in u and of the prior in z; with a ``shift``, the direct slopes."""
        held = self._centre if shift is None else self._unknowns.split(self._white + shift)
        slopes = {name: torch.zeros_like(white) for name, white in held.items()}
        wanted = None if shift is None else slopes
        with self._unknowns.holding(held):
            image = self._posterior.activity(z)
            pull = self._posterior.data.evaluate(image, value=False, gradient=True, slopes=wanted)
            prior = self._gaussian.gradient(z)
            for term in self._terms:
                prior = prior + term.gradient(z)
                self._unknowns.add_slopes(wanted, term, z)
        return pull[1], prior, slopes


def _largest(batch: Tensor) -> Tensor:
    return batch.abs().amax(tuple(range(1, batch.ndim))).clamp_min(1e-20)
