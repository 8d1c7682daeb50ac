"""Where chains start: apart from each other, around the posterior's centre."""

import torch
from torch import Tensor

from torchpet.kernels.chains import normal
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.sampling.preconditioner import Multilevel

_SCATTER = 0.5  # the starts' sd, over that of a rough image of z
_LEAST_SCATTER = 0.2  # for an image that is flat
_PROBE = 0.2  # of such a scatter, which comes to about the posterior's own
_WIDER = 1.15  # than the posterior, since R-hat is meant for chains that start too far apart
_FARTHEST = 3  # sd of the Gaussian, which bound a probe: the posterior is hardly wider
_ROUNDS = 4  # each halves the log of what error is left, at the cost of one gradient


def scattered(posterior: Posterior, chains: int, generator: torch.Generator) -> Position:
    """The centre, plus a draw of the Gaussian for each chain.

    The draw's largest modes are cut down until it varies less than the centre does.
    """
    gaussian, start = posterior.prior.gaussian, posterior.start
    wanted = max(_SCATTER * float(start.std(correction=0)), _LEAST_SCATTER) ** 2 * start.numel()
    cap = float(gaussian.scales.max())
    while float(gaussian.scales.clamp_max(cap).square().sum()) > wanted:
        cap *= 0.8
    centre = gaussian.whiten(start).expand(chains, *gaussian.scales.shape)
    noise = normal(gaussian.scales.shape, centre, generator)
    z = gaussian.field(centre + noise * (cap / gaussian.scales).clamp_max(1))
    return {**picked(posterior.centre, chains), "z": z}


def spread_as_learnt(posterior: Posterior, chains: int, generator: torch.Generator) -> Position:
    """For a centre that is the posterior's mean: a draw of about its width at each place and scale.

    That is N(0, K), for HMC's K. Offsets that are too wide give gradients whose K is as much too
    narrow, so the geometric mean of the two is near the right one.
    """
    target, gaussian = Target(posterior).given(posterior.centre), posterior.prior.gaussian
    centre = gaussian.field(gaussian.whiten(posterior.start))
    offsets = _PROBE * (scattered(posterior, WIDTH, generator)["z"] - centre)
    spread, _ = probed(target, centre, Multilevel(gaussian), offsets, _ROUNDS, generator)
    # Under a truncated expansion a pixel's gradient holds only the kept modes' share.
    wider = _WIDER * (int(gaussian.scales.count_nonzero()) / centre.numel()) ** 0.25
    z = centre + wider * spread.draw(centre.expand(chains, *centre.shape[1:]), generator)
    if not z.isfinite().all():  # a probe has overflowed
        return scattered(posterior, chains, generator)
    return {**picked(posterior.centre, chains), "z": z}


def probed(
    target: Target,
    z: Tensor,
    spread: Multilevel,
    offsets: Tensor,
    rounds: int,
    generator: torch.Generator,
) -> tuple[Multilevel, Tensor]:
    """The inverse mass at z, and offsets from it. Differences leave out how far z is off."""
    here = target.gradient(z)
    for _ in range(rounds):
        spread = spread.balanced(target.gradient(chains_innermost(z + offsets)) - here)
        offsets = bounded_offsets(target, spread, offsets, generator)
    return spread, offsets


def bounded_offsets(
    target: Target, spread: Multilevel, like: Tensor, generator: torch.Generator
) -> Tensor:
    """Draws of N(0, K), cut off at a few sd of the Gaussian."""
    gaussian = target.gaussian
    most = _FARTHEST * (float(gaussian.scales.square().sum()) / like[0].numel()) ** 0.5
    return gaussian.project(spread.draw(like, generator).clamp(-most, most))


def picked(position: Position, chains: int) -> Position:
    """The first so many chains of a position, going round again if it has fewer."""
    z: Tensor = position["z"]
    chosen = torch.arange(chains, device=z.device) % len(z)
    return {name: values[chosen] for name, values in position.items()}
