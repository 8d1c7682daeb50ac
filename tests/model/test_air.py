"""Air that the mu-map shows is not sampled, unless the counts say that it holds activity."""

import dataclasses

import numpy as np
import pytest
import torch

import torchpet as tp
from torchpet.jobs.side_images import with_images
from torchpet.model.assembly import assemble
from torchpet.model.revision import FIRST
from torchpet.model.target import Target
from torchpet.scan.line_integrals import line_integrals
from torchpet.scan.mu_map import MuMap

GRID = tp.Grid((2, 16, 16), 6.0, 6.0)
Y, X = np.meshgrid(*[(np.arange(16) - 7.5) * 6] * 2, indexing="ij")
BODY = np.stack([np.hypot(X - 6, Y) < 22] * 2)


def scan_of(activity, background=0.5):
    angles, bins = np.arange(12) * np.pi / 12, (np.arange(24) - 11.5) * 6
    means = line_integrals(activity, GRID, angles, bins).clip(0) + background
    counts = np.random.default_rng(0).poisson(means)
    scan = tp.Scan(counts, angles, bins, GRID, background=background)
    return dataclasses.replace(scan, mu_map=MuMap(0.0096 * BODY, GRID))


def test_tissue_is_placed_by_the_maps_centre_and_cavities_count():
    mu = np.zeros((3, 40, 40))
    mu[:, 10:30, 10:30] = 0.01
    mu[:, 14:26, 14:26] = 0
    tissue = MuMap(mu, tp.Grid(mu.shape, 1.0, 1.0), np.array([12.0, 6, 0])).tissue_on(GRID)
    np.testing.assert_array_equal(tissue, [(abs(X - 12) < 10) & (abs(-Y - 6) < 10)] * 2)


def test_a_run_leaves_out_the_air_and_resumes_with_it(tmp_path):
    scan = scan_of(2.0 * BODY)
    run = tp.reconstruct(scan, tmp_path / "run", engine=tp.Engine(draws=8))
    gaps = np.hypot(X[..., None] - X[BODY[0]], Y[..., None] - Y[BODY[0]]).min(-1)
    np.testing.assert_array_equal(run.support, [gaps <= 10] * 2)
    assert not run.draws[:, :, ~run.support].any() and run.draws[:, :, run.support].all()
    assert np.isfinite(run.ess).all() and np.isfinite(run.rhat).all()
    totals = run.draws.sum((2, 3, 4))
    assert abs(totals.mean() - 2 * BODY.sum()) < 5 * totals.std()
    np.testing.assert_array_equal(tp.resume(run.folder, draws=12).draws[:, :8], run.draws)


def test_the_gradient_is_that_of_the_energy():
    posterior = assemble(scan_of(2.0 * BODY), dtype=torch.float64)
    z, step = posterior.start, 1e-6 * torch.randn(1, *GRID.shape, dtype=torch.float64)
    energy = Target(posterior).energy_and_gradient
    change = (energy(z + step)[0] - energy(z - step)[0]) / 2
    assert float(change) == pytest.approx(float((energy(z)[1] * step).sum()), rel=1e-4)


def test_a_labels_total_leaves_out_the_air():
    labels = np.stack([(abs(Y) < 9) * (X < 6) + 2 * (np.hypot(X + 39, Y - 33) < 7)] * 2)
    parts = with_images({"anatomy": tp.Anatomy(labels, error=0)}, GRID)[0]
    posterior = assemble(scan_of(2.0 * BODY), tp.Radon(8.0), **parts)
    posterior.anatomy.update(soft_outlines=0.0)
    draw = posterior.reported(posterior.centre)
    totals = [6.0**3 * float(draw["image"][0].numpy()[labels == k].sum()) for k in (1, 2)]
    np.testing.assert_allclose(draw["region_total"][0], totals, rtol=1e-4, atol=1e-3)


def test_a_source_in_the_air_is_sampled_and_told():
    with pytest.warns(tp.InputWarning, match="outside the mu-map's tissue"):
        assert assemble(scan_of(2.0 * BODY + 8.0 * (np.hypot(X + 39, Y - 3) < 2))).support is None


def test_a_stray_count_with_no_background_keeps_the_air():
    scan = scan_of(2.0 * BODY, background=0.0)
    assert assemble(scan).support is not None
    counts = scan.counts.copy()
    counts[0, 0, 4] = 1
    assert assemble(dataclasses.replace(scan, counts=counts)).support is None


def test_who_keeps_the_air():
    scan = scan_of(2.0 * BODY)
    assert assemble(scan, revision=FIRST).support is None
    assert assemble(scan, prior=tp.Matern(skip_air=False)).support is None
    assert assemble(scan, prior=tp.TVGaussian()).support is None
    with pytest.raises(tp.InputError, match=r"needs data\.mu_map"):
        assemble(dataclasses.replace(scan, mu_map=None), prior=tp.Matern(skip_air=True))
