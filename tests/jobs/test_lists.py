"""Whole jobs on a tiny list."""

import dataclasses
import functools
import re

import numpy as np
import pytest
import torch

import torchpet
from tests.commands import skip_reports
from tests.event_lists import TINY
from tests.jobs import tiny
from torchpet import Engine, InputError
from torchpet.model.assembly import assemble
from torchpet.reporting.report import write_report
from torchpet.selection.predictive import predictive_fit

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")


@pytest.fixture(autouse=True)
def _no_reports(monkeypatch):
    skip_reports(monkeypatch)


@functools.cache
def listed(**changes):
    return torchpet.simulate(events=True, **TINY | {"counts": 600} | changes)


def run(scan, out=None, **given):
    usual = {
        "prior": torchpet.Prior(**tiny.FIXED),
        "sampler": torchpet.PCN(),
        "engine": Engine(chains=2, warmup=4, draws=6),
    }
    return torchpet.reconstruct(scan, out, threads=1, **usual | given)


def page_of(result):
    return write_report(result).read_text(encoding="utf-8")


def test_a_run_is_loaded_lengthened_merged_and_checked(tmp_path):
    given = {"likelihood": torchpet.Poisson(background_sd=0.2)}
    run(listed(), tmp_path / "a", **given)
    longer = torchpet.resume(tmp_path / "a", draws=8)
    other = run(listed(), seed=1, engine=Engine(16, 4, 8), model_from=tmp_path / "a", **given)
    torchpet.merge([longer, other], tmp_path / "both")
    merged = torchpet.load(tmp_path / "both")
    assert merged.unknowns["background_scale"].shape == (18, 8)
    assert merged.summary["p_b_form"] == "pooled"
    assert torchpet.check(merged, merged.mean, level=0.5).findings.empty
    with pytest.raises(InputError, match="scan"):
        torchpet.merge([longer, run(listed(seed=1), seed=1)], tmp_path / "others")


def test_regions_of_two_lists_compare_and_only_the_same_events_are_warned_of():
    scan = listed()
    anatomy = torchpet.Anatomy(labels=1 + (scan.truth > scan.truth.mean()), error=0)
    turned = torchpet.Events(**scan.geometry.arrays() | {"tof": -scan.geometry.timing.offsets})
    a, b = (run(s, anatomy=anatomy) for s in (scan, dataclasses.replace(scan, geometry=turned)))
    cold, hot = torchpet.regions(a)["mean"]
    assert hot > 3 * cold
    for other in (a, b):
        with pytest.warns(torchpet.InputWarning) as caught:
            assert len(torchpet.compare(a, other)) == 2
        assert any("same counts" in str(w.message) for w in caught) == (other is a)


def test_the_default_model_is_learnt_and_its_mode_has_the_right_total():
    scan = listed(image_size=8, planes=3)
    total = torchpet.map_estimate(scan, iterations=10).sum()
    assert total == pytest.approx(scan.truth.sum(), rel=5 / np.sqrt(600))


def test_what_needs_a_sinogram_says_so():
    with pytest.raises(InputError, match="needs a sinogram"):
        torchpet.fbp(listed())
    with pytest.raises(InputError, match="needs a sinogram"):
        torchpet.mlem(listed(), operator=torchpet.TorchRadon())


def test_the_fit_test_passes_the_truth_and_fails_a_wrong_model():
    scan = listed(image_size=20, planes=4, counts=30_000, tof_fwhm=0, fwhm=20)

    def p_b(image, fwhm):
        posterior = assemble(scan, operator=torchpet.Radon(fwhm=fwhm))
        draws = [{"image": torch.tensor(image, dtype=torch.float32)[None]}]
        return predictive_fit(posterior, draws, torch.Generator()).p_b

    assert p_b(scan.truth, 20) > 1e-3
    assert p_b(np.roll(scan.truth, 1, 2), 20) < 1e-9


def test_the_report_shows_pooled_residuals_and_notes_or_says_why_it_cannot():
    scan = listed(counts=20_000).with_bins(notes=("A note of the scan.",))
    page = page_of(run(scan))
    assert "Pooled residuals, z from" in page and "A note of the scan." in page
    sides = re.findall(r'<image width="([\d.]+)" height="([\d.]+)"', page)[:6:2]
    assert [float(high) / float(wide) for wide, high in sides] == pytest.approx([1, 0.4, 0.4])
    page = page_of(run(listed().with_bins(sample=None)))
    assert "The fit is unknown" in page and "There are no residuals" in page
