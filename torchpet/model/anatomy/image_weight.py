"""Whether the activity follows an MR or CT image at all."""

import torch

from torchpet.model.learning.observation import Observation, Phase
from torchpet.model.learning.update import Proposal, Update

UNRELATED = "The counts show no sign of following `anatomy.image`, so it was not used."
# Organs correlate a little with any image of them, though the detail does not carry over. So the
# test asks for far more than chance gives: this many times the degrees of freedom.
_CONVINCING = 10


class ImageWeightUpdate(Update):
    """Sets ``image_weight`` to 1 if Wald's test finds the classes' levels clearly unequal, else 0.

    ``levels`` is the name of the unknown that holds them.
    """

    def __init__(self, levels: str) -> None:
        self._levels = levels

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        if seen.phase != Phase.SELECTION:
            return Proposal()
        root = seen.covariance_roots[self._levels].double().diff(dim=1)
        differences = seen.position[self._levels].mean(0).double().diff()
        statistic = float(differences @ torch.linalg.solve(root.T @ root, differences))
        if statistic > _CONVINCING * len(differences):
            return Proposal({"image_weight": 1.0})
        return Proposal({"image_weight": 0.0}, notes=(UNRELATED,))
