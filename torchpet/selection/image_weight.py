"""Whether the activity follows an MR or CT image at all."""

import torch

from torchpet.sampling.chains import Chains

UNRELATED = "The counts show no sign of following `anatomy.image`, so it was not used."
# Organs correlate a little with any image of them, though the detail does not carry over. So the
# test asks for far more than chance gives: this many times the degrees of freedom.
_CONVINCING = 10


def image_weight(chains: Chains) -> float:
    """1 if Wald's test finds the classes' levels clearly unequal, and else 0."""
    unknowns, shear = chains.target.unknowns, chains.beside.shear
    assert shear is not None
    roots = unknowns.split(shear.root)["tissue_levels"].double()
    mean = chains.whites["tissue_levels"].mean(0).double()
    roots, mean = roots.diff(dim=1), mean.diff()
    statistic = float(mean @ torch.linalg.solve(roots.T @ roots, mean))
    return float(statistic > _CONVINCING * len(mean))
