"""The checks for bad detectors in oblique sinograms."""

import torch
from torch import Tensor

from torchpet.model.data.term import LocalData
from torchpet.model.unknowns import Position
from torchpet.scan import ObliqueSinograms
from torchpet.selection.misfit.absorption import absorb
from torchpet.selection.misfit.detectors import bad_detectors
from torchpet.selection.misfit.scores import Score
from torchpet.selection.misfit.sinograms import FLOOR


def oblique_scores(
    data: LocalData, at: Position, geometry: ObliqueSinograms, image: Tensor
) -> dict[str, Score]:
    """At the posterior mean ``image``, a batch of one.

    The residuals that no image explains are summed over the segments, the time-of-flight bins and
    the axial bins. That leaves one transaxial sinogram, which is searched as a plane's is.
    """
    blocks = [(own, mean * own.live) for own, mean in data.expected(image, at)]
    live = sum(int(own.live.sum()) for own, _ in blocks)
    floor = FLOOR * sum(float(mean.sum()) for _, mean in blocks) / live
    residuals = [own.counts * own.live - mean for own, mean in blocks]
    absorb(data, at, image, residuals, [own.live / (mean[0] + floor) for own, mean in blocks])
    residuals = [left * own.live for left, (own, _) in zip(residuals, blocks, strict=True)]
    residual, expected = (
        torch.cat([x.sum((3, 4, 5), dtype=torch.float64) for x in parts], 1).cpu().numpy()
        for parts in (residuals, [mean for _, mean in blocks])
    )
    return bad_detectors(geometry.angles, geometry.positions, residual, expected, expected > 0)
