"""Checks for a component or a sampler of your own. Each raises ``AssertionError`` on a fault."""

import copy
import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpet.grid import Grid
from torchpet.jobs.simulate import simulate
from torchpet.kernels.layout import chains_innermost
from torchpet.model.assembly import assemble, measurement
from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import Operator
from torchpet.model.priors import Matern, Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.sampling.chains import Chains
from torchpet.sampling.sampler import Sampler
from torchpet.scan import Scan

__all__ = ["check_component", "check_sampler"]

_CHAINS = 3
_Function = Callable[[Tensor], Tensor]


@torch.no_grad()
def check_component(
    component: Operator | Reparametrization | Prior | Likelihood, scan: Scan | None = None
) -> None:
    """Check shapes, that chains stay apart, and the gradient or adjoint, on a copy.

    Give a ``scan`` if the component fits only one; the default is 16 x 16 pixels.
    """
    scan = simulate(image_size=16, views=12, counts=20_000) if scan is None else scan
    for dtype in (torch.float32, torch.float64):
        generator = torch.Generator().manual_seed(0)
        model, part = assemble(scan, dtype=dtype), copy.deepcopy(component)
        noise = torch.randn(_CHAINS, *scan.grid.shape, generator=generator, dtype=dtype)
        z = model.start + 0.3 * noise
        image = model.reparametrization(z)
        if isinstance(part, Operator):
            part.setup(scan)
            part.to(dtype)
            _check_map(part, part.adjoint, image, (_CHAINS, *scan.counts.shape), generator)
            _require(not part(0 * image).any(), "forward must be linear, and map 0 to 0")
        elif isinstance(part, Reparametrization):
            part.setup(scan.grid, model.reparametrization.typical)
            z = part.to(dtype).inverse(image)
            _check_map(part, functools.partial(part.backward, z), z, z.shape, generator)
            _require(bool((part(3 * noise) >= 0).all()), "forward must not be negative")
        elif isinstance(part, Prior):
            prior = assemble(scan, prior=part, dtype=dtype).prior
            _check_energy(prior, prior.gradient, z, generator)
        elif isinstance(part, Likelihood):
            likelihood = measurement(scan, likelihood=part, dtype=dtype)[1]
            _check_energy(likelihood, likelihood.gradient, model.operator(image), generator)
        else:
            raise TypeError("Give an Operator, a Reparametrization, a Prior or a Likelihood.")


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


def _check_energy(energy: _Function, gradient: _Function, x: Tensor, rng: torch.Generator) -> None:
    def pull_back(weights: Tensor) -> Tensor:
        slope = gradient(x)
        _require(slope.shape == x.shape, f"the gradient must have shape {tuple(x.shape)}")
        return (slope.movedim(0, -1) * weights.to(slope)).movedim(-1, 0)

    _check_map(energy, pull_back, x, (len(x),), rng)


def _check_map(
    forward: _Function,
    pull_back: _Function,
    x: Tensor,
    shape: tuple[int, ...],
    rng: torch.Generator,
) -> None:
    """``pull_back`` should be the transpose of the Jacobian of ``forward`` at x."""
    given = chains_innermost(x.clone())  # as in a run, where a batch is not contiguous
    y = forward(given)
    _require(y.shape == shape, f"forward must give shape {tuple(shape)}, not {tuple(y.shape)}")
    _require(bool(y.isfinite().all()), "forward gave values that are not finite")
    _require(torch.equal(given, x), "forward must not change its argument")
    alone = forward(x[1:2])
    _require(
        torch.allclose(alone, y[1:2], rtol=1e-3, atol=1e-4 * float(y.abs().max())),
        "a chain's value must not depend on the other chains",
    )
    weights = torch.randn(shape, generator=rng, dtype=x.dtype)
    back = pull_back(weights)
    _require(back.shape == x.shape, f"the adjoint or gradient must have shape {tuple(x.shape)}")
    _require(bool(back.isfinite().all()), "the adjoint or gradient is not finite")
    if x.dtype is torch.float64:
        step = 1e-6 * (x.abs() + 1e-3 * x.abs().mean()) * torch.randn(x.shape, generator=rng)
        measured = weights * (forward(x + step) - forward(x - step)) / 2
        claimed = back * step
        _require(
            abs(measured.sum() - claimed.sum()) <= 1e-3 * claimed.norm(),
            f"the adjoint or gradient does not match forward: it gives a change of "
            f"{float(claimed.sum()):.4g} where finite differences give {float(measured.sum()):.4g}",
        )


def _require(holds: bool | Tensor, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)
