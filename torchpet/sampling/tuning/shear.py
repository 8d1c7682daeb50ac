"""Finding the coordinates in which the unknowns are sampled, and their first place."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpet.kernels.chains import inner
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.linalg import conjugate_gradients
from torchpet.model.curvature import Curvature
from torchpet.model.unknowns import Position
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.sampler import Info
from torchpet.sampling.sheared import Shear, ShearedHMC
from torchpet.sampling.tuning.step_size import Parameters, Tuner

_MOST_ITERATIONS = 60  # of conjugate gradients; about 40 serve from a cold start
# They end when five iterations have lowered every unknown's precision by less than this fraction.
_WINDOW, _SETTLED = 5, 0.04
_RATE = 0.2  # of the running curvatures, which then rest on about 100 moves
_CLIP = 5  # one batch counts as at most this many times the curvature: a chain may be astray
_BENT = 0.15  # the sd of a logarithm, below which its exponential is as good as straight
_NEWTON_STEPS = 4
_HALVINGS = 5  # of a Newton step that does not lower the energy
_NEAR = 1.0  # in posterior sd, as an rms: from here the chains find the way themselves


class ShearTuner(Tuner):
    """Also scales each axis by its curvature, from regressing the gradient's change on the move."""

    def after(self, sampler: ShearedHMC, before: Any, after: Any, info: Info) -> Parameters:
        move, change = sampler.last_move, sampler.last_change.nan_to_num(0, 0, 0)
        seen = ((move * change).sum(0) / move.square().sum(0)).nan_to_num(1, 1, 1)
        known = torch.ones_like(seen) / sampler.scales**2
        rate = _RATE * min(1, len(move) / WIDTH)
        curvature = known.lerp(seen.clamp(-_CLIP * known, _CLIP * known), rate)
        return {"scales": curvature.clamp_min(1).rsqrt()} | super().after(sampler, None, None, info)


def fitted_shear(
    sampler: ShearedHMC, position: Position, inverse_mass: Multilevel | None = None
) -> Shear:
    """D = H_zz⁻¹ H_zβ, and the precision of β along the sheared axes, at the chains' mean.

    ``inverse_mass`` is near H_zz⁻¹, if a better one is at hand than the chains' gradients give.
    """
    target, z = sampler.target, position["z"]
    white = target.unknowns.join(position).mean(0, keepdim=True)
    if inverse_mass is None:
        inverse_mass = Multilevel(target.gaussian).learnt(target.given(position).gradient(z), 1.0)
    curvature, count = Curvature(target, z.mean(0, keepdim=True), white), white.shape[1]
    old = z.new_zeros(count, z[0].numel()) if sampler.shear is None else sampler.shear.field
    units = torch.eye(count, dtype=z.dtype, device=z.device)
    fields, along_z, along_white = (list[Tensor]() for _ in range(3))
    for guess, unit in zip(old.split(WIDTH), units.split(WIDTH), strict=True):
        used, spare = len(unit), (0, 0, 0, WIDTH - len(unit))
        guess, unit = (
            chains_innermost(pad(guess, spare).reshape(-1, *z.shape[1:])),
            pad(unit, spare),
        )
        residual, direct = curvature(-guess, unit)
        precision = (direct * unit).sum(1) - inner(guess, residual)
        correction, _ = conjugate_gradients(
            curvature.along_z,
            residual,
            inverse_mass,
            _MOST_ITERATIONS,
            partial(_settled, precision),
        )
        field = guess + correction
        products = (field, *curvature(-field, unit))
        for kept, product in zip((fields, along_z, along_white), products, strict=True):
            kept.append(product.flatten(1)[:used])
    field = torch.cat(fields).nan_to_num(0, 0, 0)
    matrix = (torch.cat(along_white) - torch.cat(along_z) @ field.T).double().nan_to_num(0, 0, 0)
    values, axes = torch.linalg.eigh((matrix + matrix.T) / 2)
    # The prior alone has a precision of 1. The symmetric root is unique, unlike the axes' signs.
    root = (axes * values.clamp_min(1).rsqrt()) @ axes.T
    rates = target.unknowns.rates(target.unknowns.mean(position))[0]
    rates = rates * (rates * root.norm(dim=1).to(z) > _BENT)
    regression = _regression(root @ root, rates > 0)
    return Shear(field.contiguous(), root.to(z), rates, white[0], regression.to(z))


def _regression(covariance: Tensor, given: Tensor) -> Tensor:
    """The regression coefficients of the others on the ``given`` unknowns, and zeros elsewhere."""
    coefficients = torch.zeros_like(covariance)
    coefficients[:, given] = torch.linalg.solve(covariance[given][:, given], covariance[given]).T
    return coefficients * ~given[:, None]


def _settled(precision: Tensor, decreases: list[Tensor]) -> bool:
    """Whether conjugate gradients have stopped lowering each unknown's first ``precision``."""
    if len(decreases) <= _WINDOW:
        return False
    fall = decreases[-1] - decreases[-1 - _WINDOW]
    return bool((fall <= _SETTLED * (precision - decreases[-1]).clamp_min(1)).all())


def placed(sampler: ShearedHMC, position: Position) -> Position:
    """Shift all chains alike by Newton's steps, until their mean is near the unknowns' own."""
    shear, unknowns = Shear(*sampler.axes), sampler.target.unknowns
    z, white = position["z"], unknowns.join(position)
    energy, gradient = sampler.energy_and_gradient(z, white)
    for _ in range(_NEWTON_STEPS):
        step = -gradient.mean(0, keepdim=True).expand_as(gradient)
        if not step.square().mean() > _NEAR**2:
            break
        for halving in range(_HALVINGS):
            trial = shear.moved(z, white, step / 2**halving)
            lower, its_gradient = sampler.energy_and_gradient(*trial)
            if lower.mean() < energy.mean():
                (z, white), energy, gradient = trial, lower, its_gradient
                break
        else:
            break
    return {"z": z, **unknowns.split(white)}
