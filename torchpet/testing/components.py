"""The check of a component."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.jobs.side_images import with_images
from torchpet.jobs.simulate import simulate
from torchpet.kernels.layout import chains_innermost
from torchpet.model.assembly import assemble
from torchpet.model.component import Component, cast
from torchpet.model.forward.additive import AdditiveTerm
from torchpet.model.forward.transforms import ImageTransform
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.operators import Operator, Radon
from torchpet.model.posterior import Posterior
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.model.target import Target
from torchpet.model.terms import Term
from torchpet.scan import Scan

_CHAINS = 3
_GROUPS: dict[str, Any] = {
    "operator": Operator,
    "reparametrization": Reparametrization,
    "prior": (Prior, Term),
    "likelihood": Likelihood,
}
_Function = Callable[[Tensor], Tensor]


@torch.no_grad()
def check_component(component: Component, scan: Scan | None = None) -> None:
    """Check shapes, that chains stay apart, and the gradient or adjoint, on a copy.

    It also checks the slopes of its unknowns, and that a likelihood's
    value follows its ``expected``. Give a ``scan`` if the component fits only one;
    the default is 16 x 16 pixels.
    """
    if scan is None:
        scan = simulate(image_size=16, views=12, counts=20_000, background_fraction=0.1)
    if isinstance(component, ImageTransform):
        component = Radon(transforms=[component])
    if isinstance(component, AdditiveTerm):
        component = Poisson(additive=[component])
    group = next((name for name, kinds in _GROUPS.items() if isinstance(component, kinds)), None)
    if group is None:
        raise TypeError(
            "Give an Operator, an ImageTransform, a Reparametrization, a Prior, a Term, "
            "a Likelihood or an AdditiveTerm."
        )
    part = with_images({group: component}, scan.grid)[0][group]
    for dtype in (torch.float32, torch.float64):
        generator = torch.Generator().manual_seed(0)
        usual = assemble(scan, dtype=dtype)
        noise = torch.randn(_CHAINS, *scan.grid.shape, generator=generator, dtype=dtype)
        image = usual.activity(usual.start + 0.3 * noise)
        if group == "reparametrization":  # first, since a map that is not positive breaks the rest
            alone = copy.deepcopy(part)
            alone.setup(scan.grid, usual.reparametrization.typical)
            cast(alone, "cpu", dtype)
            _require(bool((alone(3 * noise) >= 0).all()), "forward must not be negative")
        try:
            model = assemble(scan, **{group: part}, dtype=dtype)
        except InputError as error:
            raise AssertionError(str(error)) from None
        z = model.reparametrization.inverse(image)
        if group == "operator":
            operator = model.data.operator
            _check_map(operator, operator.adjoint, image, (_CHAINS, *scan.counts.shape), generator)
            _require(not operator(0 * image).any(), "forward must be linear, and map 0 to 0")
        elif group == "reparametrization":
            backward = functools.partial(model.reparametrization.backward, z)
            _check_map(model.reparametrization, backward, z, z.shape, generator)
        elif group == "prior":
            for term in model.terms.values():
                if term.is_active and term.is_smooth:
                    _check_energy(term, term.gradient, z, generator)
        else:
            _check_likelihood(model.data.likelihood, model.data.operator(image), generator)
        if model.unknowns and dtype is torch.float64:
            _check_unknowns(model, z, generator)


def _check_likelihood(likelihood: Likelihood, projection: Tensor, rng: torch.Generator) -> None:
    _check_energy(likelihood, likelihood.gradient, projection, rng)
    if type(likelihood).expected is not Likelihood.expected:
        shifted = copy.deepcopy(likelihood)
        vars(shifted)["expected"] = lambda x: 2 * likelihood.expected(x)
        _require(
            not torch.equal(shifted(projection), likelihood(projection)),
            "forward must use `expected`, or the test of fit judges another model than is sampled",
        )


def _check_unknowns(model: Posterior, z: Tensor, rng: torch.Generator) -> None:
    unknowns, target = model.unknowns, Target(model)

    def joint(white: Tensor) -> tuple[Tensor, Tensor]:
        energy, slopes = target.joint(
            {"z": z[:1].expand(len(white), *z.shape[1:]), **unknowns.split(white)}
        )
        return energy, unknowns.join(slopes)

    white = 0.3 * torch.randn(_CHAINS, sum(unknowns.sizes), generator=rng, dtype=z.dtype)
    _check_energy(lambda x: joint(x)[0], lambda x: joint(x)[1], white, rng)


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
