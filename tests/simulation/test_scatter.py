"""Simulated scatter against closed forms, and a simulated list's time and units."""

import numpy as np
import pytest
from scipy import integrate, stats

import torchpet
from tests.event_lists import TINY, expected_trues, unpacked
from torchpet.grid import Grid
from torchpet.io.images import write_nifti
from torchpet.jobs.simulate import simulate_event_file
from torchpet.simulation.compton import EnergyWindow, isotropic, relative_cross_section, scattered
from torchpet.simulation.events import simulate_events
from torchpet.simulation.phantoms import phantom
from torchpet.simulation.ring import Ring
from torchpet.simulation.scattering import ScatteringPhotons

SCATTER = TINY | {"attenuation": True, "scatter": True}


def klein_nishina(cosine, k):
    """In another form than the simulator's."""
    loss = k * (1 - cosine)
    return (1 + cosine**2 + loss**2 / (1 + loss)) / (1 + loss) ** 2


def cross_section(k, low=-1, high=1):
    return integrate.quad(klein_nishina, low, high, (k,))[0]


def measured_places(scan):
    first, second = scan.geometry.lines()
    along = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    return (first + second) / 2 + scan.geometry.arrays()["tof"][:, None] * along


def assert_binomial(count, trials, chance):
    assert abs(count - trials * chance) < 4.5 * np.sqrt(trials * chance * (1 - chance))


@pytest.mark.parametrize("k", [1.0, 0.5])
def test_angles_and_energies_follow_klein_and_nishina(k):
    rng, count, edges = np.random.default_rng(0), 50_000, np.linspace(-1, 1, 21)
    before = isotropic(count, rng)
    after, energy = scattered(before, np.full(count, k, np.float32), rng)
    cosine = (before * after).sum(0).clip(-1, 1)
    law = np.array([cross_section(k, low, low + 0.1) for low in edges[:-1]])
    assert stats.chisquare(np.histogram(cosine, edges)[0], count * law / law.sum()).pvalue > 1e-5
    np.testing.assert_allclose(1 / energy, 1 / k + 1 - cosine, rtol=1e-5)
    assert relative_cross_section(np.array(k)) == pytest.approx(cross_section(k) / cross_section(1))


def test_photons_from_the_centre_of_a_sphere_scatter_never_and_once_as_the_integrals_say():
    grid, radius, mu, count = Grid((12, 12, 12), 10.0, 10.0), 58, 0.015, 100_000
    cells = np.linalg.norm(np.indices((60, 60, 60)) - 29.5, axis=0) * 2
    ball = (cells < radius).astype(np.float32)
    photons = ScatteringPhotons(ball, mu * ball, grid, Ring(grid), 0, EnergyWindow(100, 650, 0.1))
    rng = np.random.default_rng(0)
    flights = photons.flights(np.zeros((3, count), np.float32), isotropic(count, rng), rng)
    cosines, total = np.linspace(-1, 1, 201), cross_section(1)
    later = mu * np.array([cross_section(1 / (2 - c)) for c in cosines]) / total
    r = np.linspace(0, radius, 201)[:, None]
    way_out = np.sqrt(radius**2 - r**2 * (1 - cosines**2)) - r * cosines
    density = mu * np.exp(-mu * r - later * way_out) * klein_nishina(cosines, 1) / total
    once = integrate.simpson(integrate.simpson(density, x=cosines), x=r[:, 0])
    assert_binomial((flights.scatterings == 0).sum(), count, np.exp(-mu * radius))
    assert_binomial((single := flights.scatterings == 1).sum(), count, once)
    distances = np.linalg.norm(flights.places[:, single], axis=0)
    np.testing.assert_allclose(flights.path[single], distances, atol=1e-3)
    assert flights.scatterings.max() > 3


def test_the_window_passes_what_a_gaussian_measurement_would():
    window, energy = EnergyWindow(430, 560, 0.145), 440
    measured = np.random.default_rng(0).normal(energy, 0.145 * np.sqrt(511 * energy) / 2.355, 10**5)
    passed = ((measured > 430) & (measured < 560)).sum()
    assert_binomial(passed, len(measured), window.acceptance(energy / 511))
    assert window.acceptance(window.least_energy) == pytest.approx(stats.norm.sf(4), rel=1e-3)


def test_the_unscattered_events_are_as_many_and_as_placed_as_the_projector_says(tmp_path):
    activity = np.zeros((grid := Grid((6, 14, 14), 10.0, 12.0)).shape)
    activity[:, 2:12, 2:12], activity[:, 3:6, 8:11] = 1, 12
    write_nifti(tmp_path / "a.nii", activity, grid)
    options = {"attenuation": True, "tof_fwhm": 20, "counts": 8000, "events": True}
    settings = options | {"scatter": True, "energy_window": [400, 530], "image": tmp_path / "a.nii"}
    simulate_event_file(str(tmp_path / "e.npz"), settings)
    held = dict(np.load(tmp_path / "e.npz"))
    assert held.pop("energy_window").tolist() == [400, 530]
    assert held.pop("energy_resolution") == 0.12
    direct = held.pop("scatterings") == 0
    assert 0.05 < 1 - direct.mean() < 0.5
    np.savez(tmp_path / "e.npz", **held | {k: held[k][direct] for k in ("pairs", "time", "tof")})
    scan = torchpet.read_scan(tmp_path / "e.npz", mu_map=tmp_path / "e_mu.nii.gz", mu_unit="1/mm")
    assert expected_trues(scan, activity) == pytest.approx(
        direct.sum(), rel=4 / direct.sum() ** 0.5
    )
    plain = torchpet.simulate(**options, image=tmp_path / "a.nii")
    assert (stats.ttest_ind(measured_places(scan), measured_places(plain)).pvalue > 1e-5).all()


def test_trues_decay_with_the_half_life_and_randoms_twice_as_fast():
    events = unpacked(simulate_events(**TINY, duration=100, half_life=50).events)
    assert events.span == (0, 100) and (np.diff(events.time) >= 0).all()
    early = events.time < 50
    assert_binomial(early[events.delayed].sum(), events.delayed.sum(), 4 / 5)
    assert_binomial(early[~events.delayed].sum(), (~events.delayed).sum(), 0.8 * 2 / 3 + 0.2 * 0.8)


def test_a_list_from_an_image_keeps_its_values(tmp_path):
    activity = np.zeros((grid := Grid((4, 10, 10), 10.0, 10.0)).shape)
    activity[:, 2:8, 3:7] = 34_000
    write_nifti(tmp_path / "a.nii", activity, grid)
    scan = torchpet.simulate(image=tmp_path / "a.nii", events=True, counts=10_000, half_life=300)
    np.testing.assert_allclose(scan.truth, activity, atol=0.1)
    assert torchpet.mlem(scan, iterations=10).sum() == pytest.approx(activity.sum(), rel=0.04)


def test_a_concentration_gives_the_decays_of_the_isotope():
    options = TINY | {"background_fraction": 0, "duration": 120, "half_life": 100}
    options |= {"branching_ratio": 0.5, "concentration": 5000}
    scan, raw = torchpet.simulate(events=True, **options), simulate_events(**options).events
    assert (scan.activity_unit, raw.activity_unit) == ("Bq/mL", "decays/mm³")
    assert scan.truth.sum() == pytest.approx(5000 * phantom(size=10, planes=4).sum(), 0.05)
    np.testing.assert_allclose(raw.truth, scan.truth * 120 * 0.5 / 1000)
    assert expected_trues(scan, scan.truth) == pytest.approx(scan.counts.sum(), rel=4 / 4000**0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"attenuation": False}, "simulation.attenuation=true"),
        ({"events": False, "tof_fwhm": 0}, "simulation.scatter is for a list"),
        ({"scatter": False, "energy_window": [400, 600]}, "simulation.scatter=true"),
        ({"energy_window": 400}, r"\[low,high\]"),
        ({"energy_window": [0.4, 0.6]}, "lower edge"),
        ({"energy_resolution": 12}, "a fraction"),
        ({"duration": 0}, "simulation.duration"),
        ({"branching_ratio": 97}, "simulation.branching_ratio"),
        ({"ct": True}, "torchpet simulate"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(torchpet.InputError, match=cause):
        torchpet.simulate(**SCATTER | {"events": True} | options)
