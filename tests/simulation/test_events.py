import shlex

import nibabel
import numpy as np
import pytest

import torchpet
from tests.commands import SHORT
from tests.event_lists import TINY, expected_trues, raw, unpacked
from torchpet.app.main import execute
from torchpet.grid import Grid
from torchpet.io.images import write_nifti
from torchpet.simulation.events import simulate_events
from torchpet.simulation.photons import Photons
from torchpet.simulation.ring import Ring

GRID = Grid((6, 14, 14), 10.0, 8.0)


def centre_of(image):
    return (np.indices(image.shape) * image).sum((1, 2, 3)) / image.sum()


@pytest.mark.parametrize("tof_fwhm", [0, 30])
def test_an_asymmetric_object_comes_out_at_its_place_and_in_decays(tmp_path, tof_fwhm):
    activity, counts = np.zeros(GRID.shape), 20_000
    activity[2:5, 2:6, 7:12], activity[1:3, 6:9, 8:11] = 2, 1
    write_nifti(tmp_path / "object.nii", activity, GRID)
    scan = torchpet.simulate(
        image=tmp_path / "object.nii", events=True, counts=counts, tof_fwhm=tof_fwhm
    )
    np.testing.assert_allclose(scan.truth / scan.truth.max(), activity / 2, atol=1e-6)
    error = 4 / np.sqrt(counts)
    assert expected_trues(scan, scan.truth) == pytest.approx(scan.counts.sum(), rel=error)
    image = torchpet.mlem(scan, iterations=20)
    assert image.sum() == pytest.approx(scan.truth.sum(), rel=error)
    np.testing.assert_allclose(centre_of(image), centre_of(activity), atol=3 * error)


def test_a_point_in_a_cylinder_is_counted_as_its_solid_angle_and_survival_say():
    grid, decays, mu = Grid((3, 15, 15), 10.0, 5.0), 200_000, 0.01
    ring, point = Ring(grid), np.zeros((45, 61, 61), np.float32)
    point[22, 30, 30] = 1
    radii = np.hypot(*np.indices(point.shape)[1:] - 30) * 150 / 61
    photons = Photons(point, np.float32(mu) * (radii < 50), grid, ring, 0)
    pairs, _ = photons.follow(decays, np.random.default_rng(0))
    lengths = ring.length - ring.length / 45 / 2  # less twice the mean |z| of the point's cell
    chance = lengths / np.hypot(lengths, 2 * ring.radius) * np.exp(-mu * 100)
    mean = decays / photons.share * chance * ring.scanner.efficiency.mean() ** 2
    assert abs(len(pairs) - mean) < 4 * np.sqrt(mean)


def test_the_time_of_flight_and_the_blur_have_their_widths():
    grid, point = Grid((3, 15, 15), 10.0, 30.0), np.zeros((45, 151, 151), np.float32)
    point[22, 75, 75] = 1
    _, tof = Photons(point, None, grid, Ring(grid), 5).follow(20_000, np.random.default_rng(0))
    assert tof.std() == pytest.approx(5, rel=4 / np.sqrt(2 * len(tof)))
    sharp, wide = (raw(tof_fwhm=fwhm, background_fraction=0).tof for fwhm in (1e-3, 60))
    assert (wide - sharp).std() == pytest.approx(60 / 2.3548, rel=4 / np.sqrt(2 * len(wide)))


def test_the_counts_are_as_asked_and_a_seed_repeats():
    events = raw()
    assert abs((~events.delayed).sum() - 4000) < 4 * np.sqrt(4000)
    assert abs(events.delayed.sum() - 800) < 4 * np.sqrt(800)
    assert (np.diff(events.time) >= 0).all()
    assert np.array_equal(unpacked(simulate_events(**TINY).events).pairs, events.pairs)
    assert not np.array_equal(raw(seed=1).pairs[:99], events.pairs[:99])


def test_the_command_writes_a_raw_list_and_how_to_reconstruct_it(command, capsys):
    options = TINY | {"attenuation": True, "fwhm": 4, "events": True}
    assert not execute(
        ["simulate", "out=a b.npz", *(f"simulation.{k}={x}" for k, x in options.items())]
    )
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert "counts" not in np.load("a b.npz") and np.load("a b.npz")["duration"] > 0
    assert nibabel.load("a b_mu.nii.gz").shape == (10, 10, 4)
    fixed = "prior.variance=1 prior.length=30 sampler=pcn engine.chains=2 hydra.run.dir=run"
    assert "no scatter estimate" in command(f"{shlex.join(words[1:])} {SHORT} {fixed}")
    direct, stored = torchpet.simulate(**options), torchpet.load("run").scan
    for name in ("factors", "background", "sensitivity", "truth"):
        np.testing.assert_allclose(getattr(stored, name), getattr(direct, name), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"events": False}, "simulation.events=true"),
        ({"events": "yes"}, "true or false"),
        ({"views": 12}, "simulation.views is for a sinogram"),
        ({"tof_fwhm": 400}, "in mm"),
        ({"counts": 1e9}, "simulation.counts"),
        ({"counts": 1.3e8}, "too long"),
        ({"counts": 1e-9}, "no counts"),
        ({"pixel_size": 1e3, "attenuation": True}, "Hardly any photons"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(torchpet.InputError, match=cause):
        torchpet.simulate(**TINY | {"events": True} | options)
