"""The product's main claim: with the default model, the 95% intervals hold the truth.

The objects are not drawn from the prior, and their scans are projected from a finer grid.
"""

from typing import NamedTuple

import numpy as np
import pytest

import torchpet
from experiments.calibration.objects import FITTED, REPORTED
from experiments.regions.scanner import block_mean, scan_from
from tests.commands import skip_reports
from torchpet.analysis.maps import in_object

SEED = 0  # of the counts and the chains. The tests pass with any.
PLANES = {"abdomen": 20_000, "chest": 60_000, "striatum": 15_000, "atlas": 40_000}  # and counts


class Pixels(NamedTuple):
    """Those in the object, of all planes. Each plane is scaled to a true total of 1."""

    truth: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    total_sd: float  # the posterior sd of their sum

    def coverage(self, width=1.0):
        low, high = (self.mean + width * (end - self.mean) for end in (self.low, self.high))
        return np.mean((low <= self.truth) & (self.truth <= high))

    def total_error(self, scale=1.0):
        """In posterior sds."""
        return (scale * self.mean.sum() - self.truth.sum()) / self.total_sd


def sampled_pixels(seed):
    grid, rng = torchpet.Grid((40, 40), 4.0), np.random.default_rng(seed)
    planes, variance = [], 0.0
    for kind, counts in PLANES.items():
        activity, mu = (FITTED | REPORTED)[kind][0](grid, 1)
        scan = scan_from(activity, mu, grid, counts, background=0.25, views=30, rng=rng)
        result = torchpet.reconstruct(scan, engine=torchpet.Engine(warmup=12, draws=16), seed=seed)
        truth = block_mean(activity, grid.shape)
        inside = in_object(truth)
        images = np.stack([truth, result.mean, result.hpdi_low, result.hpdi_high])
        planes.append(images[:, inside] / truth[inside].sum())
        variance += np.var(result.draws[:, :, inside].sum(-1) / truth[inside].sum())
    return Pixels(*np.hstack(planes), np.sqrt(variance))


@pytest.fixture(scope="module")
def pixels():
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return sampled_pixels(SEED)


# Neighbouring pixels are correlated, so the Monte Carlo errors below are measured, over 8 seeds.


def test_the_pixels_intervals_hold(pixels):
    """They hold 98.5% of these smooth objects, with an sd of 0.44%: 8 sd above the claim.

    If they were 1.5 times narrower they would hold 91.5%, with an sd of 1.2%.
    """
    assert pixels.coverage() >= 0.95
    assert pixels.coverage(width=1 / 1.5) < 0.95, "the intervals are far wider than they need be"


def test_the_mean_image_is_not_biased(pixels):
    """A bias of a few percent is lost in a pixel's interval, so the objects' total is tested.

    Its posterior sd is 0.47%. Its error is -1.6 of those, with an sd of 0.6: 6 sd within the bound.
    """
    assert abs(pixels.total_error()) < 5
    for scale in (0.95, 1.05):
        assert abs(pixels.total_error(scale)) > 5, "a bias of 5% would go unnoticed"
