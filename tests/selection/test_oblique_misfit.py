"""Bad detectors that are planted in oblique sinograms."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpet
from tests.event_lists import arrays, read
from torchpet.kernels.separable import blur
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.reporting.causes import suspects
from torchpet.scan import geometry as geometries
from torchpet.selection.misfit import fit_checks


def checks_of(scan, support=None):
    """At an image that is fitted to the faulty counts, and too smooth, as a posterior mean is."""
    image = blur(torch.from_numpy(torchpet.mlem(scan, iterations=8)[None]).float(), [0.7] * 3)
    posterior = assemble(scan)
    if support is not None:
        posterior.data.restrict(support)
    return fit_checks(Target(posterior), posterior.centre, scan, image)


@functools.cache
def clean(tof):
    timing = (np.array([-40.0, 0, 40]), 50, 40) if tof else ()
    angles, s, heights = np.arange(24) * np.pi / 24, np.linspace(-46, 46, 24), np.arange(-8, 9, 4)
    lines = torchpet.ObliqueSinograms(angles, s, [-0.1, 0, 0.1], heights, *timing)
    grid, (y, x) = torchpet.Grid((6, 16, 16), 5.0, 5.0), np.ogrid[-7.5:8, -7.5:8]
    plane = (x**2 + 1.3 * y**2 < 45) * (1.0 + ((x - 2) ** 2 + y**2 < 6))
    image = torch.from_numpy(plane).float().expand(1, *grid.shape).contiguous()
    mean = lines.projection(grid).project(image)[0].numpy() + 3.0
    mask = np.ones(lines.shape, bool)
    mask[:, :, ::2, :, 0] = False
    return torchpet.Scan(mean.round(), geometry=lines, grid=grid, background=3.0, mask=mask), mean


def with_gain(tof, where=(), gain=1.0):
    scan, mean = clean(tof)
    mean = mean.copy()
    mean[where] *= gain
    return replace(scan, counts=np.random.default_rng(0).poisson(mean))


@pytest.mark.parametrize("tof", [False, True])
def test_a_clean_scan_raises_no_alarm(tof):
    checks = checks_of(with_gain(tof))
    assert {"bin", "radial_bin", "view", "crystal"} <= checks.keys() and not suspects(checks)


@pytest.mark.parametrize(
    ("tof", "where", "gain", "name", "words"),
    [
        (False, np.s_[17], 0.8, "view", "view 17"),
        (True, np.s_[:, 9], 0.6, "radial_bin", "bin 9"),
        (False, np.s_[20, 13], 0.3, "bin", "view 20, bin 13"),
    ],
)
def test_a_fault_is_named_and_placed(monkeypatch, tof, where, gain, name, words):
    monkeypatch.setattr(geometries, "PIECE", 4000)  # several blocks of views
    checks = checks_of(with_gain(tof, where, gain))
    assert suspects(checks)[0] == name and checks[name]["where"] == words
    assert 0.2 < checks[name]["size"] / (gain - 1) < 1.1  # the image takes up some, as rings


def test_a_binned_list_shows_its_dead_detectors_and_only_those(tmp_path):
    held = arrays(tmp_path, image_size=20, planes=8, counts=150_000, fwhm=15.0) | {"tof": None}
    scan = read(tmp_path, held, binned=True)
    assert not suspects(checks_of(scan))
    x, y, _ = held["crystals"].T
    dead = abs(np.degrees(np.arctan2(y, x)) - 120) < 2.5
    kept = ~dead[held["pairs"]].any(axis=1)
    held |= {name: held[name][kept] for name in ("pairs", "delayed", "time")}
    checks = checks_of(read(tmp_path, held, binned=True))
    assert suspects(checks)[0] == "crystal" and checks["crystal"]["size"] < 0
    assert abs(int(checks["crystal"]["where"].split()[1].rstrip("°")) - 120) <= 10


def test_skipping_the_air_changes_no_check():
    scan, support = with_gain(False), torch.zeros(6, 16, 16, dtype=torch.bool)
    support[:, 4:12, 4:12] = True
    assert checks_of(scan, support) == checks_of(scan)
