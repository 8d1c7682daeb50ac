"""The alternating direction method of multipliers, for a smooth energy plus λ TV(z)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.chains import normal
from torchpet.kernels.differences import differences, differences_adjoint
from torchpet.model.target import Target

_INNER_STEPS = 8  # of L-BFGS in each z-step
_PROBES = 16
_RESCALE_EVERY = 10


class Minimum(NamedTuple):
    """Where ADMM ended. ``z`` is a batch of one, and the fields are ``(axis, 1, ...)``."""

    z: Tensor
    split: Tensor  # φ
    multiplier: Tensor  # η
    iterations: int
    primal: float
    dual: float
    tolerance: float

    @property
    def converged(self) -> bool:
        return self.primal <= self.tolerance and self.dual <= self.tolerance

    @property
    def complaint(self) -> str:
        return (
            f"ADMM did not converge in {self.iterations} iterations: its primal and dual residuals "
            f"are {self.primal:.2g} and {self.dual:.2g}, and the tolerance is {self.tolerance:g}."
        )


@torch.no_grad()
def minimise(
    target: Target, start: Tensor, *, gaussian: bool, tolerance: float, iterations: int = 300
) -> Minimum:
    """Minimise Ψ over the prior's modes; with ``gaussian``, Ψ + ½ ‖z - ξ‖²_C, for the MAP.

    The Lagrangian is L = Φ(z) + λ Σ|φ| + ⟨η, ∇z - φ⟩ + ρ/2 ‖∇z - φ‖². Both residuals are root
    mean squares with no unit. The primal one is of λ |∇z - φ| over the pixels. The dual one is of
    the gradient of Φ + ⟨η, ∇z⟩ over the modes, each divided by the root of its curvature.
    """
    weight, axes = target.prior.tv_term.weight, target.prior.tv_term.axes
    step = _ZStep(target, start, gaussian)
    split = differences(step.z, axes)
    multiplier = torch.zeros_like(split)
    typical_step = max(_rms(split), 0.01 * axes[-1])
    penalty = 1.5 * weight / typical_step
    for iteration in range(1, iterations + 1):
        if iteration % _RESCALE_EVERY == 1:
            target.call(step.rescale, penalty)
        step.descend(split, multiplier, penalty)
        steps = differences(step.z, axes)
        split = _shrink(steps + multiplier / penalty, weight / penalty) if weight else steps
        multiplier = multiplier + penalty * (steps - split)
        primal, dual = weight * _rms(steps - split), step.residual(multiplier)
        if not max(primal, dual) > tolerance:
            break
    return Minimum(step.z, split, multiplier, iteration, primal, dual, tolerance)


def without_tv(target: Target) -> Target:
    return target.only(lambda term: term is not target.prior.tv_term)


def _shrink(field: Tensor, by: float) -> Tensor:
    """Shorten each pixel's vector, down to zero at most."""
    return field * (1 - by / field.square().sum(0).sqrt()).clamp_min(0)


def _rms(field: Tensor) -> float:
    return float(field.square().sum(0).mean().sqrt())


class _ZStep:
    """Lowers L in z by a few steps of L-BFGS, on white coordinates scaled by their curvature."""

    def __init__(self, target: Target, start: Tensor, gaussian: bool) -> None:
        self._smooth, self._measure = without_tv(target), target.gaussian
        self._axes, self._gaussian = target.prior.tv_term.axes, float(gaussian)
        self._generator = torch.Generator(start.device).manual_seed(0)
        self._white = self._measure.whiten(start).contiguous()
        self.z = self._measure.field(self._white)

    def rescale(self, penalty: float) -> None:
        """Estimate the Gauss-Newton diagonal: the variance of gradients of random residuals."""
        z = self.z.expand(_PROBES, *self.z.shape[1:])
        noise = torch.stack([normal(z.shape[1:], z, self._generator) for _ in self._axes])
        probes = [penalty**0.5 * differences_adjoint(noise, self._axes)]
        if self._smooth.has_data:
            posterior = self._smooth.posterior
            residuals = (
                own.factors * normal(mean.shape[1:], z, self._generator) / (mean + 0.1).sqrt()
                for own, mean in posterior.data.expected(posterior.activity(self.z))
            )
            probes.append(posterior.pull_back(z, posterior.data.back_project(residuals)))
        curvature = self._by_mode(torch.cat(probes)).square().sum(0) / _PROBES
        self._unit = (curvature + 1).rsqrt() * self._measure.scales.sign()

    def descend(self, split: Tensor, multiplier: Tensor, penalty: float) -> None:
        from scipy.optimize import minimize

        def moved(x: np.ndarray) -> Tensor:
            return self._white + self._unit * torch.tensor(x).to(self.z).view_as(self._unit)

        def lagrangian(x: np.ndarray) -> tuple[float, np.ndarray]:
            white = moved(x)
            z = self._measure.field(white)
            gap = differences(z, self._axes) - split
            value, gradient = self._evaluate(white, z, multiplier + penalty * gap)
            value += float(((multiplier + penalty / 2 * gap) * gap).sum(dtype=torch.float64))
            return value, gradient.flatten().double().cpu().numpy()

        options = {"maxiter": _INNER_STEPS, "maxls": 8, "ftol": 0, "gtol": 0}
        origin = np.zeros(self._unit.numel())
        found = minimize(lagrangian, origin, jac=True, method="L-BFGS-B", options=options)
        self._white = moved(found.x)
        self.z = self._measure.field(self._white)

    def residual(self, multiplier: Tensor) -> float:
        gradient = self._evaluate(self._white, self.z, multiplier)[1]
        return float((gradient.square().sum() / self._unit.count_nonzero()).sqrt())

    def _evaluate(self, white: Tensor, z: Tensor, force: Tensor) -> tuple[float, Tensor]:
        """The smooth energy, and the scaled gradient of it plus ⟨force, ∇z⟩."""
        value, gradient = self._smooth.potential_and_gradient(z)
        value = value + self._gaussian * white.square().sum(dtype=torch.float64) / 2
        gradient = self._by_mode(gradient + differences_adjoint(force, self._axes))
        return float(value), self._unit * (gradient + self._gaussian * white)

    def _by_mode(self, gradient: Tensor) -> Tensor:
        return self._measure.scales * self._measure.analyse(gradient)
