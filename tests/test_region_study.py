"""The region study's subjects, rivals and scores, without a posterior."""

import numpy as np
import pytest

from experiments.regions.__main__ import CONDITIONS, DESIGNS
from experiments.regions.objects import FINE, KINDS, REFERENCE, Subject, displaced, in_view
from experiments.regions.rivals import RIVALS, rival_means
from experiments.regions.scanner import scan_of, true_means
from experiments.regions.scores import scored, tables
from torchpet import Grid


def test_the_conditions_have_their_scans():
    assert [2 * sum(design.takes(name) for design in DESIGNS) for name in CONDITIONS] == [20, 8, 6]
    assert len({design.counts for design in DESIGNS}) == len(DESIGNS)  # they are the seeds


@pytest.mark.parametrize("shape", [(16, 16), (2, 16, 16)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_the_mean_under_each_label(kind, shape):
    subject = Subject(kind, Grid(shape, 8.0, 4.0), seed=1)
    labels = in_view(subject.labels)
    present = np.unique(labels[labels != 0])
    assert labels.shape == tuple(FINE * n for n in shape)
    assert present[0] == REFERENCE
    before, after = (true_means(subject, visit, present) for visit in (0, 1))
    activity = in_view(subject.activity(1))
    assert after == pytest.approx([activity[labels == label].mean() for label in present])
    assert before.min() > 0
    assert before != pytest.approx(after)
    scan = scan_of(subject, 0, 10, 1e6, 0.3, 12)
    assert scan.truth is None
    assert scan.counts.sum() == pytest.approx(1e6, rel=0.01)


def test_outlines_move_by_the_stated_rms():
    grid = Grid((64, 64), 2.0)
    columns = 1 + np.indices((64 * FINE, 64 * FINE))[1]
    moved = displaced(columns, grid, 1.5, np.random.default_rng(0)) - columns
    assert np.sqrt(np.mean(moved**2)) * 2.0 / FINE == pytest.approx(1.5, rel=0.05)


def test_the_transfer_matrix_recovers_flat_regions_without_noise():
    subject = Subject("abdomen", Grid((16, 16), 8.0), seed=1)
    labels, body = subject.labels, subject.mu > 0
    levels = np.random.default_rng(0).uniform(1, 4, labels.max() + 1)
    subject.activity = lambda visit: levels[labels] * body
    scan = scan_of(subject, 0, 12, 1e12, 0.3, 24)
    truth = levels[np.unique(labels[labels != 0])]
    errors = {k: np.abs(x / truth - 1) for k, x in rival_means(scan, labels, body, 12).items()}
    assert errors["GTM through MLEM"].max() < 0.02
    assert np.median(errors["GTM"]) < 0.05 < 0.15 < np.median(errors["MLEM"])


def test_a_calibrated_posterior_scores_as_one():
    rng, records = np.random.default_rng(0), []
    for visit in (0, 1):
        truth = rng.uniform(1, 4, 500)
        sd = np.where(np.arange(500), 0.03, 1e-4) * truth
        draws = rng.normal(rng.normal(truth, sd), sd, (1000, 500))
        record = {"condition": "exact", "subject": "one", "visit": visit, "labels": range(1, 501)}
        record |= {"truth": truth, "draws": draws, "region_ess": [400], "seconds": 1}
        records.append(record | dict.fromkeys(RIVALS, 1.1 * truth))
    groups = scored(records).groupby("quantity")
    assert groups.size().to_dict() == {"means": 1000, "ratios": 998, "changes": 500}
    assert groups.held.mean().to_numpy() == pytest.approx(0.95, abs=0.03)
    assert groups.z.std().to_numpy() == pytest.approx(1, abs=0.1)
    assert "| 10.0% | 10.0% | 10.0% | 400 |" in tables(records)
