"""Bringing chains down that stand far above the posterior, as at very high counts.

HMC's inverse mass is one over the mean square of the chains' gradients. So a path lowers the energy
by about the number of pixels, however high it begins, and such chains would need thousands of them.
"""

import torch
from torch import Tensor

from torchpet.kernels.chains import inner
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.model.target import Target
from torchpet.sampling.chains import Chains
from torchpet.sampling.preconditioner import Multilevel
from torchpet.sampling.starts import bounded_offsets, picked, probed

_STRANDED = 3  # times the number of pixels: an energy that the first few paths cannot shed
_PROBES = 5  # each halves the log of the inverse mass's error, at the cost of one gradient
_ROUNDS, _ITERATIONS = 12, 20  # of L-BFGS, at most: the inverse mass is found anew for each round
_LONGEST, _SHORTER = 4.0, 0.5  # the steps that a line search tries at once, one in each lane
_ARRIVED = 0.5  # times the number of pixels: a round that gains less is within the posterior's bulk


def are_stranded(chains: Chains) -> bool:
    """Whether their energies differ by more than HMC could make up in a warm-up."""
    energy = chains.state.energy
    return float(energy.median() - energy.min()) > _STRANDED * chains.state.z[0].numel()


def bring_down(chains: Chains, generator: torch.Generator) -> None:
    """Start them again about the mode of z, given their mean unknowns, as wide as it is there."""
    position, count = chains.position, len(chains.state.z)
    centre = {name: values.mean(0, keepdim=True) for name, values in position.items()}
    target, z = chains.target.given(centre), centre["z"]
    spread, offsets = Multilevel(target.gaussian), picked(position, WIDTH)["z"] - z
    for _ in range(_ROUNDS):
        spread, offsets = probed(target, z, spread, offsets, _PROBES, generator)
        z, fall = _descended(target, z, spread)
        if fall < _ARRIVED * z.numel():
            break
    spread, _ = probed(target, z, spread, offsets, _PROBES, generator)
    position = picked(centre | {"z": z}, count)
    position["z"] = z + bounded_offsets(target, spread, position["z"], generator)
    chains.sampler.step_size = chains.sampler.first_step_size
    chains.start(position)


def _descended(target: Target, z: Tensor, inverse_mass: Multilevel) -> tuple[Tensor, float]:
    """Where some iterations of L-BFGS lead from a batch of one, and how far the energy falls."""
    lengths = (_LONGEST * _SHORTER ** torch.arange(WIDTH)).to(z).reshape(-1, *[1] * (z.ndim - 1))
    energy, gradient = target.energy_and_gradient(z)
    first, pairs = energy, list[tuple[Tensor, Tensor]]()
    for _ in range(_ITERATIONS):
        trials = chains_innermost(z - lengths * _newton_step(gradient, pairs, inverse_mass))
        energies, gradients = target.energy_and_gradient(trials)
        best = [int(energies.nan_to_num(torch.inf).argmin())]
        if not energies[best] < energy:
            break
        move, change = trials[best] - z, gradients[best] - gradient
        if inner(move, change) > 0:
            pairs.append((move, change))
        z, energy, gradient = trials[best], energies[best], gradients[best]
    return z, float(first - energy)


def _newton_step(
    gradient: Tensor, pairs: list[tuple[Tensor, Tensor]], inverse_mass: Multilevel
) -> Tensor:
    """The two loops of L-BFGS, over pairs of a move and the gradient's change on it."""
    weights = []
    for move, change in reversed(pairs):
        weights.append(float(inner(move, gradient) / inner(move, change)))
        gradient = gradient - weights[-1] * change
    step = inverse_mass(gradient)
    if pairs:
        move, change = pairs[-1]
        step = step * float(inner(move, change) / inner(change, inverse_mass(change)))
    for move, change in pairs:
        step = step + (weights.pop() - float(inner(change, step) / inner(move, change))) * move
    return step
