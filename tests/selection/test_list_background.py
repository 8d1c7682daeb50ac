"""The false alarms of a list's check of its background, which is estimated from the delayeds."""

import numpy as np
import torch
from scipy import stats

import torchpet
from torchpet.model.assembly import assemble
from torchpet.selection.misfit.lines import line_scores


def background_score(**options):
    scan = torchpet.simulate(events=True, image_size=10, planes=4, **options)
    posterior, image = assemble(scan), torch.tensor(scan.truth[None]).float()
    at = posterior.unknowns.mean(posterior.centre)
    return line_scores(posterior.data.local, at, scan, image)["background"]


def test_the_error_is_at_least_that_of_the_ratio_of_two_poisson_counts():
    """It would be just that, √(2 / randoms), if one knew which prompts were random."""
    found = background_score(counts=8000, background_fraction=0.5, tof_fwhm=30)
    assert np.sqrt(2 / 4300) < abs(found.size) / found.z < np.sqrt(3 / 4000)


def test_right_lists_raise_no_more_false_alarms_than_their_p_values_say():
    options = {"counts": 6000, "tof_fwhm": 60, "background_fraction": 0.3}
    scores = [background_score(seed=seed, **options) for seed in range(20)]
    z = np.array([score.z for score in scores])
    assert 1e-4 < stats.chi2.sf((z**2).sum(), len(z)) < 1 - 1e-4
    assert sum(score.record()["flagged"] for score in scores) <= 1
