"""A list as pieces of an ordinary Poisson scan.

Its energy is ⟨s, u⟩ + B - Σ y ln θ, for the sensitivity s and the whole background B. That is the
energy of bins so narrow that their means vanish, one for each event, beside empty bins that hold
all the rest. So the likelihoods, MLEM and the samplers need not know of lists.

Of N ranks, each has an Nth of the empty bins, so that its share is a thinned scan in itself.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpet.kernels.chains import normal
from torchpet.model.operators import Piece
from torchpet.scan import Scan
from torchpet.scan.geometry import ranges
from torchpet.scan.share import Share

_NARROW = 1e-7  # at most this share of the sensitivity is counted twice, in the events' own bins


def as_bins(pieces: list[Piece], scan: Scan, like: Tensor) -> list[Piece]:
    """The events' pieces, narrowed, and last that of the empty bins."""
    sensitivity, grid = np.asarray(scan.sensitivity), scan.grid
    factors = np.ones(scan.counts.shape) if scan.factors is None else scan.factors
    longest = math.hypot(*np.multiply(grid.shape, grid.spacing))
    total = factors.sum() if scan.share is None else scan.share.factor_sum
    scale = _NARROW * sensitivity.sum() / (total * longest)
    narrowed = [
        piece._replace(
            scan=own.with_bins(
                factors=scale * (np.ones(own.counts.shape) if own.factors is None else own.factors),
                background=None if own.background is None else scale * own.background,
            )
        )
        for piece in pieces
        for own in [piece.scan]
    ]
    return [*narrowed, _empty_bins(scan, torch.from_numpy(sensitivity / scan.ranks).to(like))]


def shared_noise(share: Share, like: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    """For each piece of a share's events, the very normals that the whole list would give them."""
    own = [
        normal((part.stop - part.start,), like, generator)[:, first :: share.ranks].clone()
        for part in ranges((share.events,))
        for first in [(share.rank - part.start) % share.ranks]
    ]
    noise = torch.cat(own, 1)
    return (noise[:, part] for part in ranges(noise.shape[1:]))


def _empty_bins(scan: Scan, sensitivity: Tensor) -> Piece:
    """One for each row of the image, since float32 could not hold their sum to 0.01."""
    weights = sensitivity[..., None]

    def project(image: Tensor) -> Tensor:
        return (image.movedim(0, -1) * weights).sum(-2).movedim(-1, 0)

    def back_project(values: Tensor) -> Tensor:
        return (values.movedim(0, -1).contiguous()[..., None, :] * weights).movedim(-1, 0)

    rows = np.asarray(scan.sensitivity).sum(-1)
    background = rows * ((scan.background_total or 0) / scan.ranks / rows.sum())
    bins = scan.with_bins(
        counts=np.zeros(rows.shape), factors=None, background=background, mask=None
    )
    return Piece(bins, project, back_project)
