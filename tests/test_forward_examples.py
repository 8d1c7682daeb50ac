"""The manual's image transform, additive term and likelihood give the right results."""

import dataclasses
import re

import numpy as np
import pytest
from scipy import ndimage

import torchpet
from tests.commands import ROOT, skip_reports
from torchpet.scan.line_integrals import line_integrals


def from_the_manual(file):
    text = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(rf"```python\n# {file}\n(.*?)```", text, re.S)[1], names)
    return names


def test_the_rigid_motion_gives_the_image_from_before_it():
    grid, angles = torchpet.Grid((24, 24), 4.0), np.arange(30) * np.pi / 30
    y, x = np.indices(grid.shape)
    still = np.exp(-((x - 15) ** 2 + (y - 9) ** 2) / 8) + np.exp(
        -((x - 9) ** 2 + (y - 12) ** 2) / 4
    )
    moved = ndimage.shift(np.rot90(still), (-1, 2), order=1)  # 8 mm to the right, and 4 mm up
    positions = np.linspace(-60, 60, 41)
    counts = np.rint(1e3 * line_integrals(moved, grid, angles, positions))
    scan = torchpet.Scan(counts, angles, positions, grid)
    motion = from_the_manual("motion.py")["Rigid"](degrees=90, x=8, y=4)
    image = torchpet.mlem(scan, iterations=60, operator=torchpet.Radon(transforms=[motion]))
    assert np.linalg.norm(image / 1e3 - still) < 0.03 * np.linalg.norm(still)


def posterior_of(name, scan, likelihood, monkeypatch):
    skip_reports(monkeypatch)
    with pytest.warns(torchpet.InputWarning, match="resume"):  # the class has no module
        engine = torchpet.Engine(warmup=10, draws=8)
        draws = torchpet.reconstruct(scan, likelihood=likelihood, engine=engine).unknowns[name]
    return draws.mean(), draws.std()


def test_the_hump_finds_the_scatter_that_was_added(monkeypatch):
    scan = torchpet.simulate(image_size=16, views=12, counts=20_000)
    hump = 20 * np.exp(-((scan.bin_positions / 120) ** 2) / 2)
    added = np.random.default_rng(0).poisson(hump * np.ones(scan.counts.shape))
    scan = dataclasses.replace(scan, counts=scan.counts + added)
    likelihood = torchpet.Poisson(additive=[from_the_manual("hump.py")["Hump"](height=10)])
    mean, sd = posterior_of("hump", scan, likelihood, monkeypatch)
    assert abs(mean - 20) < 5 * sd < 10


def test_even_randoms_find_a_lists_randoms(monkeypatch):
    physics = {"background_fraction": 0.3, "tof_fwhm": 60}
    scan = torchpet.simulate(events=True, image_size=10, planes=4, counts=6000, **physics)
    rate = scan.background.mean()
    scan = dataclasses.replace(scan, background=None, background_total=None)
    scan = scan.with_bins(sample=scan.sample * (np.arange(9) != 7).astype(np.float32))
    likelihood = from_the_manual("randoms.py")["EvenRandoms"](guess=2 * rate, sd=2 * rate)
    mean, sd = posterior_of("randoms", scan, likelihood, monkeypatch)
    assert abs(mean - rate) < 5 * sd < 0.6 * rate
