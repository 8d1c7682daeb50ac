"""The size of a misfit, against errors of known size and posteriors in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse

import torchpet
from tests.synthetic_runs import FACTS
from torchpet.model.data.term import Cells
from torchpet.reporting.verdict import fit_verdict
from torchpet.selection import predictive
from torchpet.selection.misfit import misfit_size

SIDE = 128


def fitted(level, fine=0.0, broad=0.0, estimated=0.0, seed=0):
    """The size, and the rms error of the posterior mean over its sd, where a pixel has four bins.

    Its bins lie far apart, and its posterior is a gamma. The model is off by ``fine`` in each bin
    and by ``broad`` in each square of 16 × 16. Its means are ``estimated`` to that relative sd.
    """
    rng = np.random.default_rng(seed)
    truth = level * rng.uniform(0.5, 1.5, (SIDE // 2, SIDE // 2))
    gains = 1 + fine * rng.standard_normal((SIDE, SIDE))
    gains += broad * np.kron(rng.standard_normal((SIDE // 16,) * 2), np.ones((16, 16)))
    counts = rng.poisson(np.tile(truth, (2, 2)) * gains.clip(0))
    sums = counts.reshape(2, SIDE // 2, 2, SIDE // 2).sum((0, 2))
    draws = np.tile(rng.gamma(sums + 0.5, 1 / 4, (16, *sums.shape)), (2, 2))
    variance = torch.tensor((estimated * draws) ** 2) if estimated else None
    draws = draws * (1 + estimated * rng.standard_normal(counts.shape))
    live = torch.ones(counts.shape, dtype=torch.bool)
    cells = Cells(torch.tensor(counts * 1.0), torch.tensor(draws), live, variance)
    ratio = np.sqrt(np.mean((sums / 4 - truth) ** 2 / (truth / 4)))
    return misfit_size([cells], counts.size), ratio


def verdict(size, p_b=0.0):
    return fit_verdict(FACTS | {"converged": True, "p_b": p_b, "misfit_size": size})


@pytest.mark.parametrize(("level", "error"), [(10, 0.25), (1e3, 0.03), (1e7, 0.001)])
def test_an_error_in_each_bin_is_measured_and_so_is_its_effect(level, error):
    size, ratio = fitted(level, fine=error)
    bins = size["bins"]
    assert bins["error_high"] - bins["error_low"] < 0.15 * error
    assert abs(bins["error"] - error) < 1.25 * (bins["error_high"] - bins["error_low"])
    assert size["pixels"]["widening"] == pytest.approx(ratio, rel=0.06)
    assert verdict(size).grade == "bad"


@pytest.mark.parametrize(("level", "estimated"), [(10, 0), (1e7, 0), (1e4, 0.02)])
def test_a_right_model_has_no_sure_misfit(level, estimated):
    size = fitted(level, estimated=estimated)[0]
    assert min(record["p"] for record in size.values()) > 1e-5
    assert size["bins"]["error"] < 0.3 * np.sqrt(1 / level + estimated**2)


def test_the_error_of_estimated_means_is_not_taken_for_the_models():
    size = fitted(1e4, fine=0.03, estimated=0.02)[0]
    assert size["bins"]["error"] == pytest.approx(0.03, rel=0.06)


def test_a_sure_misfit_that_changes_no_interval_is_no_failure():
    size = fitted(1e6, fine=4e-4)[0]
    assert size["bins"]["p"] < 1e-6
    assert verdict(size).grade == "good" and "too small to matter" in verdict(size).headline
    assert verdict(None).grade == "bad"  # a run that was stored without the size


@pytest.mark.parametrize(("level", "error", "grade"), [(1e4, 0.004, "doubtful"), (20, 0.08, "bad")])
def test_a_broad_error_spoils_the_intervals_of_regions_before_those_of_pixels(level, error, grade):
    size = fitted(level, broad=error)[0]
    assert size["regions"]["error"] == pytest.approx(error, rel=0.4)
    assert size["pixels"]["widening"] < 1.15 and size["regions"]["widening"] > 2
    assert verdict(size, p_b=0.3).grade == grade


def test_too_few_counts_or_draws_give_no_size():
    ones = torch.ones(3, 4)
    assert misfit_size([Cells(ones, torch.ones(16, 3, 4), ones.bool())], 4) is None
    assert misfit_size([Cells(ones, ones[None], ones.bool())], 4) is None


@pytest.mark.parametrize(("counts", "error"), [(1e5, 0.15), (1e7, 0.02)])
def test_a_run_measures_unknown_efficiencies(counts, error):
    grid, rng = torchpet.Grid((8, 8), 4.0), np.random.default_rng(0)
    angles, bins = np.arange(96) * np.pi / 96, np.linspace(-12, 12, 12)
    scan = torchpet.Scan(np.ones((96, 12)), angles, bins, grid)
    matrix = rng.uniform(size=(scan.counts.size, 64)) ** 8
    means = matrix @ rng.uniform(1, 2, 64)
    means *= counts / means.sum() * (1 + error * rng.standard_normal(means.shape))
    result = torchpet.reconstruct(
        replace(scan, counts=rng.poisson(means).reshape(96, 12)),
        operator=torchpet.Matrix(sparse.csr_matrix(matrix)),
        prior=torchpet.Matern(variance=1, length=4, edge_weight=0),
        engine=torchpet.Engine(warmup=20, draws=4),
    )
    assert result.summary["misfit_size"]["bins"]["error"] == pytest.approx(error, rel=0.15)


def test_a_large_scans_draws_are_projected_once_for_the_same_size(monkeypatch):
    scan = torchpet.simulate(image_size=8, views=24, counts=1e5)
    parts = {"prior": torchpet.Prior(2.0, 30.0), "engine": torchpet.Engine(4, 8, 8)}
    small = torchpet.reconstruct(scan, **parts).summary
    projected = []

    def counted(posterior, draw, cells_of=predictive.cells_of):
        projected.append(len(draw["image"]))
        return cells_of(posterior, draw)

    monkeypatch.setattr("torchpet.jobs.outcome._MANY_BINS", 0)
    for module in ("jobs.outcome", "selection.predictive"):
        monkeypatch.setattr(f"torchpet.{module}.cells_of", counted)
    large = torchpet.reconstruct(scan, **parts).summary
    assert projected == [16] and large["p_b_form"] == "pooled"
    assert small["misfit_size"] and large["misfit_size"] == small["misfit_size"]
