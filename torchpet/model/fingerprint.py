"""Knowing a posterior by what it computes: its parts' values and gradients at fixed points.

Settings cannot tell of edited code, a replaced file or a function that was passed in.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchpet.model.posterior import Posterior
from torchpet.model.unknowns import bound

#: For each part and point: a value, a random projection of an image, and that image's norm.
Fingerprint = Mapping[str, Sequence[Sequence[float | None]]]

# Stored runs are compared with these points, so they must never change. They are noise of several
# sizes about the prior's mean, so that a term shows both its small and its large differences.
_SPREADS, _OFFSETS = (0.1, 1.0, 3.0, 1.0), (0.0, 0.0, 0.0, 4.0)
_TOLERANCE = 2e-5  # float32's rounding, which differs between machines, stays below a tenth of it


@torch.no_grad()
def fingerprint(posterior: Posterior) -> Fingerprint:
    """The parts are in the order in which they feed each other."""
    random, start = np.random.RandomState(0), posterior.start  # this stream is frozen by NumPy
    gaussian, count = posterior.prior.gaussian, len(_SPREADS)

    def noise(shape: Sequence[int]) -> Tensor:
        return torch.from_numpy(random.standard_normal((count, *shape))).to(start)

    probe, steps = noise(start.shape[1:]), noise(start.shape[1:])
    for step, spread, offset in zip(steps, _SPREADS, _OFFSETS, strict=True):
        step.mul_(spread).add_(offset)
    z = gaussian.mean + gaussian.project(steps)
    unknowns = {name: noise(u.shape) / 2 for name, u in posterior.unknowns.by_name.items()}
    with bound(unknowns):
        image = posterior.activity(z)
        misfit, gradient = posterior.data.evaluate(image, value=True, gradient=True)
        parts = {
            "the map from z to the activity": (image.flatten(1).double().sum(1), image),
            "the operator or the likelihood": (misfit, posterior.within_support(gradient)),
            "the prior's Gaussian": (gaussian(z), gaussian.gradient(z)),
        }
        for name, term in posterior.terms.items():
            if term.is_active:
                parts[f"the prior ({name})"] = term(z), term.gradient(z)
    return {name: _sketch(*part, probe) for name, part in parts.items()}


def _sketch(value: Tensor, image: Tensor, probe: Tensor) -> list[list[float | None]]:
    flat = image.flatten(1).double()
    columns = [value.double(), (flat * probe.flatten(1)).sum(1), flat.norm(dim=1)]
    return [
        [x if math.isfinite(x) else None for x in row] for row in torch.stack(columns, 1).tolist()
    ]


def first_difference(ours: Fingerprint, theirs: Fingerprint) -> str | None:
    """The first part that computes something else, if there is one."""
    for name in {**ours, **theirs}:
        if name not in ours or name not in theirs or not all(map(_agree, ours[name], theirs[name])):
            return name
    return None


def _agree(ours: Sequence[float | None], theirs: Sequence[float | None]) -> bool:
    norm = ours[-1] or 0.0
    return all(
        a is b if a is None or b is None else abs(a - b) <= _TOLERANCE * (abs(a) + norm)
        for a, b in zip(ours, theirs, strict=True)
    )
