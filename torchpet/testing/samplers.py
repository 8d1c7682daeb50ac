"""The check of a sampler."""

import copy

import numpy as np
import torch

from torchpet.grid import Grid
from torchpet.model.assembly import assemble
from torchpet.model.priors import Matern
from torchpet.sampling.chains import Chains
from torchpet.sampling.sampler import Sampler
from torchpet.scan import Scan
from torchpet.testing.components import _require


@torch.no_grad()
def check_sampler(sampler: Sampler) -> None:
    """Check that it keeps a Gaussian invariant, and goes on exactly from its stored state."""
    scan = Scan(np.ones((2, 2)), np.array([0, np.pi / 2]), np.array([-0.5, 0.5]), Grid((2, 2), 1.0))
    prior = Matern(variance=1.0, length=1.0, mean=0.5)
    target = assemble(scan, prior=prior).target(data=False)
    generator, count = torch.Generator().manual_seed(0), 1024
    chains = Chains(sampler, target, warmup=60)
    chains.start(target.gaussian.field(torch.randn(count, 2, 2, generator=generator)))
    for _ in range(10):
        info = chains.step(generator)
    _require(info.acceptance.shape == (count,), "acceptance must have one value for each chain")

    twin = Chains(sampler, target, warmup=60)
    twin.load_state_dict(copy.deepcopy(chains.state_dict()))
    twin_generator = torch.Generator().set_state(generator.get_state())
    for _ in range(50):
        chains.step(generator)
        twin.step(twin_generator)
    _require(
        torch.equal(chains.state.z, twin.state.z),
        "a restored sampler took other steps: draw all random numbers from the generator, and "
        "name all that changes in `stateful`",
    )

    start = target.gaussian.field(torch.randn(count, 2, 2, generator=generator))
    chains.move(start.clone())
    for _ in range(60):
        chains.step(generator)
    _require(not torch.equal(chains.state.z, start), "the chains do not move")
    white = target.gaussian.whiten(chains.state.z).flatten()
    errors = (white.mean(), (white.var() - 1) / 2**0.5)
    _require(
        all(abs(float(error)) < 5 / len(white) ** 0.5 for error in errors),
        "the chains drift from the distribution that they began in: check the acceptance ratio",
    )
