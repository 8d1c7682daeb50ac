"""The product's main claim: with the default model, the 95% intervals hold the truth.

The objects are not drawn from the prior, and their scans are projected from a finer grid.
"""

from typing import NamedTuple

import numpy as np
import pytest

import torchpet
from experiments.calibration.objects import FITTED, REPORTED
from experiments.regions.objects import Subject
from experiments.regions.scanner import block_mean, scan_from, scan_of, true_means
from experiments.regions.scores import score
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


def test_the_regions_intervals_hold(monkeypatch):
    """Two generated subjects with texture, whose true outlines are given.

    If the intervals hold 95%, fewer than 78% of these 48 hold with a chance of under 1 in 1,000,
    even if they miss in pairs. The errors' spread must be near the stated sd for that too.
    """
    skip_reports(monkeypatch)
    scores = []
    for kind, counts in (("head", 400_000), ("abdomen", 300_000)):
        subject = Subject(kind, torchpet.Grid((48, 48), 3.5), seed=SEED)
        result = torchpet.reconstruct(
            scan_of(subject, 0, 6.0, counts, 0.3, 36),
            operator=torchpet.Radon(6.0),
            anatomy=torchpet.Anatomy(subject.labels, error=0),
            engine=torchpet.Engine(warmup=10, draws=10),
            seed=SEED,
        )
        truth = true_means(subject, 0, result.labels.present)
        scores.append(score(result.unknowns["region_mean"].reshape(-1, len(truth)), truth))
    held, z = (np.concatenate([own[key] for own in scores]) for key in ("held", "z"))
    assert held.mean() > 0.78 and 0.5 < z.std() < 1.6
