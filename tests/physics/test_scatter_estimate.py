"""The scatter estimate, against its formula and against photons that were followed."""

import numpy as np
import pytest
import torch

import torchpet as tp
from tests.scan_files import save_hs
from tests.synthetic_runs import normal_draws, store
from torchpet.io.images.nifti import write_nifti
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.jobs.identity import scan_digest
from torchpet.jobs.shards.dealing import _message, scan_in
from torchpet.kernels.scatter import Medium
from torchpet.model.assembly import assemble
from torchpet.physics.scatter.compton import Energy, cross_section, differential
from torchpet.physics.scatter.simulation import Timing, simulated
from torchpet.scan.coordinates import Coordinates
from torchpet.scan.scatter_table import FAN_STEP, ScatterTable
from torchpet.simulation.events import simulate_events

ENERGY = Energy(425, 650, 0.12)


def test_the_cross_section_is_the_integral_of_the_differential_one():
    cosines = np.linspace(-1, 1, 2001)
    total = 2 * np.pi * np.trapezoid(differential(cosines), cosines)
    assert cross_section(511.0) == pytest.approx(total, rel=1e-5)
    assert cross_section(340.7) * 2.818e-13**2 * 1e25 == pytest.approx(3.371, rel=1e-3)


def test_one_point_scatters_as_the_formula_says():
    """The medium is uniform and fills the ring, so each integral is a length."""
    radius, mu, point = 100.0, 0.005, np.array([10.0, -20.0, 5.0])
    ones = np.ones((61, 61, 61))
    medium = Medium(ones, mu * ones, np.full(3, -120.0), np.full(3, 4.0), np.zeros(61, int))
    line = Coordinates(*np.array([[np.pi / 4], [radius * np.sin(3 * FAN_STEP)], [0.0], [0.0]]))
    ends = np.concatenate(line.ends(radius))
    lengths = np.linalg.norm(ends - point, axis=1)
    rays = (ends - point) / lengths[:, None]
    cosine, chord = -rays[0] @ rays[1], np.linalg.norm(ends[0] - ends[1])
    kev = 511 / (2 - cosine)
    after = mu * cross_section(kev) / cross_section(511.0)
    sides = lengths * np.exp(-mu * lengths - after * lengths[::-1])
    wanted = chord**2 / (chord / 2 / radius) ** 2 * sides.sum()
    wanted *= np.prod((rays * ends / radius).sum(1) / lengths**2)
    wanted *= differential(cosine) / cross_section(511.0)
    wanted *= ENERGY.acceptance(kev) / ENERGY.acceptance(511.0)

    arguments = medium, np.array([[*point, 1.0]]), ENERGY, radius, (0.0, 10.0)
    assert simulated(*arguments).at(line).item() == pytest.approx(wanted, rel=0.02)
    offsets = np.linspace(-radius, radius, 201)
    density = simulated(*arguments, Timing(5, 0, 200)).at(line, offsets)[0]
    middles = (lengths[0] - lengths[1]) / 2 + lengths * [-0.5, 0.5]
    assert offsets @ density / density.sum() == pytest.approx(middles @ sides / sides.sum(), abs=3)


def test_sinograms_and_lines_interpolate_alike_in_either_direction():
    random, grid = np.random.default_rng(0), tp.Grid((3, 4, 4))
    table = ScatterTable(random.random((2, 4, 9, 3, 3, 5), np.float32), 100.0, -20.0, 30.0, 150.0)
    tof = np.array([-30.0, 10.0])
    bins = tp.ObliqueSinograms([-0.3, 1, 3], [-9, 4], [-0.1, 0.05], [-5, 0, 5], tof, 20, 7)
    (first, second), offsets = bins.lines(), np.broadcast_to(tof[:, None], bins.shape)
    for lines in (
        tp.Lines(first, second, offsets, 20, 7),
        tp.Lines(second, first, -offsets, 20, 7),
    ):
        np.testing.assert_allclose(table.on(lines, grid), table.on(bins, grid), rtol=1e-4)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scatter")
    size = {"image_size": 12, "planes": 6, "counts": 40_000, "background_fraction": 0.1}
    made = simulate_events(**size, tof_fwhm=60, attenuation=True, scatter=True)
    write_event_file(made.events, folder / "events.npz")
    write_nifti(folder / "mu.nii", made.mu, made.events.grid)
    return folder / "events.npz", {"mu_map": folder / "mu.nii", "mu_unit": "1/mm"}, made


@pytest.mark.parametrize("binned", [False, True])
def test_a_list_gets_its_scatter_and_keeps_it(files, tmp_path, binned):
    path, options, made = files
    scan = tp.read_scan(path, binned=binned, **options)
    assert not any("scatter" in note for note in scan.notes)
    # Without the estimate the total is a quarter too high.
    assert tp.mlem(scan, iterations=20).sum() == pytest.approx(made.events.truth.sum(), rel=0.08)

    tp.write_scan(scan, tmp_path / "scan.npz")
    assert scan_digest(tp.read_scan(tmp_path / "scan.npz")) == scan_digest(scan)
    assert tp.read_scan(tmp_path / "scan.npz", scatter=False).scatter is None
    counts, scaled = scan.expected_scatter(), tp.read_scan(tmp_path / "scan.npz", calibration=3)
    np.testing.assert_allclose(scaled.expected_scatter(), counts, rtol=1e-4)
    dealt = scan_in(_message(scan.subset(1, 2)))
    np.testing.assert_allclose(dealt.expected_scatter(), counts[1::2], rtol=1e-4)

    posterior = assemble(scan)
    position = posterior.centre | {"scatter_error": torch.ones(1)}
    draw, apparent = posterior.reported(position), posterior.activity(posterior.start)
    assert 0.97 < draw["image"].sum() / apparent.sum() < 0.999
    torch.testing.assert_close(posterior.apparent(draw), apparent)


@pytest.mark.filterwarnings("ignore:.*converge")
def test_a_run_states_its_scatter_and_writes_it_out(files, tmp_path, command):
    path, options, _ = files
    scan = tp.read_scan(path, binned=False, quantity="concentration", isotope="F-18", **options)
    doubled = {name: np.full((2, 4), 2 * x) for name, x in scan.scatter.amplitudes.items()}
    draws = normal_draws((2, 4, *scan.grid.shape))
    run = store(tmp_path / "run", draws, scan=scan, unknowns=doubled, expected=scan.fitted_counts())
    assert {"ATTN", "SCAT"} <= set(run.summary["exam"]["corrections"])

    command("export run --scatter --out out")
    with np.load("out/scatter.npz") as file:
        np.testing.assert_allclose(file["scatter"], 2 * scan.expected_scatter(), rtol=1e-4)
        assert scan.geometry.arrays().keys() >= set(file) - {"scatter"} != set()
    assert "exists" in command("export run --scatter --out out", status=2)
    back = tp.read_scan(path, binned=False, background="out/scatter.npz:scatter", **options)
    wanted = scan.background + 2 * scan.expected_scatter()
    np.testing.assert_allclose(back.background, wanted, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"oblique": True}])
def test_stirs_sinograms_take_the_window_from_the_header(tmp_path, options):
    counts = np.full((4, 16, 41), 1.0)
    counts[..., 12:29] = 300
    window = {"energy window lower level[1]": 400, "energy window upper level[1]": 650}
    path = save_hs(tmp_path / "prompts.hs", [counts], changes=window)
    grid = tp.read_scan(path, **options).grid
    y, x = (np.arange(n) - (n - 1) / 2 for n in grid.shape[1:])
    mu = 0.0096 * (np.hypot(x, y[:, None]) * grid.pixel_size < 20) * np.ones(grid.shape)
    write_nifti(tmp_path / "mu.nii", mu, grid)
    scan = tp.read_scan(path, mu_map=tmp_path / "mu.nii", mu_unit="1/mm", **options)
    assert 0.002 < scan.scatter.profile().scatter_fraction < 0.1
    assert 0 < tp.mlem(scan, iterations=3).sum() < np.inf


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"scatter": True, "mu_map": None, "mu_unit": None}, "needs data.mu_map"),
        ({"scatter": True, "background": 1.0}, "holds your own"),
        ({"energy_window": [0.4, 0.6]}, "in keV"),
        ({"energy_resolution": 12}, "is a fraction"),
    ],
)
def test_what_cannot_be_estimated_is_refused(files, changes, words):
    with pytest.raises(tp.InputError, match=words):
        tp.read_scan(files[0], **files[1] | changes)
