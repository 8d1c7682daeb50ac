"""A data term's sums over the shards. All ranks call these together, and rank 0 gets the sums."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.kernels.chains import normal
from torchpet.kernels.lanes import WIDTH
from torchpet.model.data.term import LocalData
from torchpet.model.data_term import data_term_of
from torchpet.model.unknowns import Gradients, Position
from torchpet.ranks.group import Group
from torchpet.scan import Scan
from torchpet.scan.geometry import ranges

UNSPLIT = (
    "The operator and the likelihood must take their bins from the scan that `setup` gives them, "
    "or they cannot be shared among ranks. Run this model in one process."
)


def to_wire(batch: Tensor) -> Tensor:
    """With the chains innermost, as the fast path has them already."""
    return batch.movedim(0, -1).contiguous()


def from_wire(batch: Tensor) -> Tensor:
    return batch.movedim(-1, 0)


def shard_term(group: Group, shard: Scan, is_dealt: bool, **arguments: Any) -> LocalData:
    """The data term of this rank's shard.

    A scan that ``is_dealt`` has been set up whole already, so any failure is due to the cut.
    """
    try:
        return data_term_of(shard, **arguments, summed=group.sum)
    except (InputError, RuntimeError, ValueError, IndexError) as error:
        if is_dealt and group.in_step:
            raise InputError(f"{UNSPLIT} On a shard: {error}") from error
        raise


def evaluate(
    group: Group,
    term: LocalData,
    image: Tensor,
    at: Position,
    *,
    value: bool,
    gradient: bool,
    into: Gradients,
) -> tuple[Tensor, Tensor, Gradients]:
    """Φ, its gradient, and the unknowns' gradients, which come as zeros in ``into``."""
    energy, back = term.evaluate(image, at, value=value, gradient=gradient, into=into or None)
    if gradient:
        back = from_wire(group.reduce(to_wire(back)))
    if value:
        energy = group.reduce(energy.contiguous())
    return energy, back, {name: group.reduce(x.contiguous()) for name, x in into.items()}


def sum_of(group: Group, term: LocalData, name: str, at: Position, arrays: list[Tensor]) -> Tensor:
    """The sum of what the term's method of this name gives for the ``arrays``.

    For ``hessian`` they are the image and what the Hessian multiplies. For ``gradient_noise``
    they are the image and a generator's state, which is advanced in place.
    """
    with term.given(at):
        if name == "hessian":
            own = term.hessian(arrays[0])(arrays[1])
        elif name == "gradient_noise":
            own = _gradient_noise(group, term, *arrays)
        else:
            own = getattr(term, name)(*arrays)
    if not own.ndim:
        return group.reduce(own.to(torch.float64, copy=True)).to(own)
    return from_wire(group.reduce(to_wire(own).clone()))


def _gradient_noise(group: Group, term: LocalData, image: Tensor, state: Tensor) -> Tensor:
    """Each event gets the very normals that the whole list would give it.

    A run is set up from this noise, and must resume on any number of ranks.
    """
    generator = torch.Generator(image.device).set_state(state)
    like, sizes = image.expand(WIDTH, *image.shape[1:]), [len(x.live) for x in term.likelihoods]
    events = int(group.sum(np.array([sum(sizes)])).item())
    own = [
        normal((part.stop - part.start,), like, generator)[:, first :: group.size].clone()
        for part in ranges((events,))
        for first in [(group.rank - part.start) % group.size]
    ]
    normals: Iterator[Tensor] = iter(torch.cat(own, 1).split(sizes, 1))
    noise = term.gradient_noise(image, generator, normals)
    state.copy_(generator.get_state())
    return noise
