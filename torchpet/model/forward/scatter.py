"""The scan's own estimate of its scatter, as a term with sampled amplitudes."""

import copy

import torch
from torch import Tensor, nn

from torchpet.model.forward.additive import LinearTerm
from torchpet.model.likelihoods import Likelihood
from torchpet.model.unknowns import Unknown
from torchpet.scan import Scan
from torchpet.scan.scatter import PRIOR_SD


class ScatterTerm(LinearTerm):
    """The amplitudes' priors are centred on the physics, and they start as ``fitted``."""

    def __init__(self, fitted: dict[str, float]) -> None:
        super().__init__()
        unknowns = [Unknown(name, 1.0, PRIOR_SD[name], positive=True) for name in fitted]
        for unknown in unknowns:
            unknown.begin_at(torch.tensor([fitted[unknown.name]]))
        self.sampled = nn.ModuleList(unknowns)

    def bases_for(self, scan: Scan) -> Tensor:
        assert scan.scatter is not None
        return torch.from_numpy(scan.scatter.bases(scan.geometry, scan.grid, scan.factors))

    def amplitudes(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(own.value for own in self.sampled)), 1)


def with_scatter_of(scan: Scan, likelihood: Likelihood) -> Likelihood:
    """The likelihood, or a copy of it that adds the scan's scatter."""
    if scan.scatter is None:
        return likelihood
    likelihood = copy.deepcopy(likelihood)
    likelihood.additive_terms["scatter estimate"] = ScatterTerm(scan.scatter.amplitudes)
    return likelihood
