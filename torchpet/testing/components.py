"""The check of a component."""

import copy
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchpet.jobs.simulate import simulate
from torchpet.kernels.layout import chains_innermost
from torchpet.model.assembly import assemble, measurement
from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import Operator
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.scan import Scan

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
