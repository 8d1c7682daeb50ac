"""Checking that a scan's counts lie on lines that cross its image."""

import math
import warnings

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.model.data.term import Summed
from torchpet.model.forward.model import ForwardModel, crossing_lines
from torchpet.model.likelihoods import Likelihood

_MISSED_SIGMAS = 5  # counts beside the image are warned of when chance cannot explain them
_STRAY = 0.002  # of a list's events: the tails of the time of flight and of the blur lose fewer


def check_coverage(model: ForwardModel, summed: Summed, of_events: bool) -> None:
    """An event beside the image is explained by any background; a bin's counts only by enough."""
    sums = np.zeros(3)
    for block in model.blocks:
        scan = block.projection.scan
        beside = ~block.crossing if scan.mask is None else scan.mask & ~block.crossing
        background = np.zeros(beside.shape) if scan.background is None else scan.background
        beside = beside & (background == 0) if of_events else beside
        counted = scan.counts[crossing_lines(scan, block.crossing)]
        sums += counted.sum(), scan.counts[beside].sum(), background[beside].sum()
    counted, missed, explained = summed(sums)
    if not counted > 0:
        raise InputError(
            "No counts lie on live lines that cross the image. "
            "Check the mask, the factors and the grid (data.image_size, data.pixel_size)."
        )
    own = model.blocks[0].likelihood
    if own.additive_terms or type(own).expected is not Likelihood.expected:
        return  # what the user adds may explain them
    if missed - explained > (
        _STRAY * counted if of_events else _MISSED_SIGMAS * math.sqrt(explained)
    ):
        warnings.warn(
            f"{missed - explained:,.0f} counts beyond the background lie on lines that miss the "
            "image, and are left out. The field of view is too small (set both data.image_size and "
            "data.pixel_size), or the background is too low.",
            InputWarning,
            stacklevel=4,
        )
