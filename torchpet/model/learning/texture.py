"""Learning how much each labelled structure varies within itself.

The edge term's W is multiplied by exp(s_k) in structure k, and by 1 in the background. The s_k
are normal about a common s, which is normal about 0. So a large structure has the roughness that
its own counts show, and a tiny one borrows that of the others.
"""

import torch
from torch import Tensor

from torchpet.model.learning.observation import Observation, Structures
from torchpet.state import Stateful

_OWN_SD, _COMMON_SD = 1.0, 2.0  # of s_k about s, and of s
_LARGEST_STEP = 0.7  # the chains lag behind, so whole steps would overshoot
_RATE = 0.5  # of the running degrees of freedom, which eight pairs of chains tell only roughly
_SETTLED = 0.1  # the mean step of the s_k, over the degrees of freedom


class Textures(Stateful):
    """``logs`` has s, and then each s_k - s."""

    stateful = ("logs", "dof", "is_settled")

    def __init__(self) -> None:
        self.logs = self.dof = torch.zeros(0)
        self.is_settled = True

    def scale(self, structures: Structures) -> Tensor | None:
        """What multiplies W. Its logarithm has a mean of 0 over the degrees of freedom."""
        if not len(self.logs):
            return None
        logs = self._by_cell(self.logs)
        return structures.paint(logs - (logs * self.dof).sum() / self.dof.sum()).exp()

    def observe(self, seen: Observation, structures: Structures, energy: Tensor) -> None:
        """A Newton step on the log evidence, given the term's ``energy`` at each pixel.

        At the top, each structure has the same fraction of that as of the degrees of freedom.
        """
        deviations, gradients = seen.evidence.last_batch
        dof = structures.sums(seen.evidence.local_dof[None])[0]
        # A structure's mean of z trades against its level, and would only add noise.
        sizes = structures.sums(torch.ones_like(energy)[None]).clamp_min(1e-6)
        dof[1:] -= (structures.sums(deviations) * structures.sums(gradients) / sizes).mean(0)[1:]
        if not len(self.logs):
            self.logs, self.dof = torch.zeros_like(dof), dof
        self.dof = dof = self.dof.lerp(dof, _RATE).clamp_min(1e-3)
        energies = structures.sums(energy[None])[0].clamp_min(0)
        energies = energies * dof.sum() / energies.sum().clamp_min(1e-30)

        gradient, curvature = (dof - energies) / 2, torch.maximum(dof, energies) / 2
        own = gradient[1:] - self.logs[1:] / _OWN_SD**2
        precision = curvature[1:] + 1 / _OWN_SD**2
        # The common value moves the structures against the background, less what each takes back.
        passed = curvature[1:] / precision
        inside, outside = (passed / _OWN_SD**2).sum(), curvature[0]
        weight = outside / (inside + outside)
        pull = weight * (gradient[1:] - passed * own).sum() - (1 - weight) * gradient[0]
        common = (pull - self.logs[0] / _COMMON_SD**2) / (weight * inside + 1 / _COMMON_SD**2)
        common = common.clamp(-_LARGEST_STEP, _LARGEST_STEP)
        whole = (own / precision + (1 - passed) * common).clamp(-_LARGEST_STEP, _LARGEST_STEP)
        self.logs = self.logs + torch.cat([common[None], whole - common])
        bounds = 3 * self.logs.new_tensor([_COMMON_SD, *[_OWN_SD] * len(whole)])
        self.logs = self.logs.clamp(-bounds, bounds)  # chains that are stuck tell nothing
        beyond_noise = (whole.abs() - precision.rsqrt()).clamp_min(0)
        self.is_settled = float((beyond_noise * dof[1:]).sum() / dof[1:].sum()) < _SETTLED

    @staticmethod
    def _by_cell(logs: Tensor) -> Tensor:
        return torch.cat([logs[:1] * 0, logs[0] + logs[1:]])
