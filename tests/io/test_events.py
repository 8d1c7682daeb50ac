import contextlib

import numpy as np
import pytest
import scipy.io
import torch

import torchpet
from tests.event_lists import arrays, expected_trues, raw, read
from tests.stored_run import FIXTURES
from torchpet import InputError
from torchpet.grid import Grid
from torchpet.model.data_term import data_term_of
from torchpet.physics.randoms import singles
from torchpet.scan import Events
from torchpet.simulation.ring import Ring


@pytest.fixture
def held(tmp_path):
    return arrays(tmp_path)


def all_pairs(scanner):
    a, b = np.triu_indices(len(scanner.crystals), 1)
    return a[scanner.coincident(a, b)], b[scanner.coincident(a, b)]


def test_a_list_and_the_sinogram_of_its_events_have_one_likelihood(tmp_path, held):
    listed, events = read(tmp_path, held | {"tof": None}), raw()
    scanner, (a, b) = events.scanner, all_pairs(events.scanner)
    counts = np.zeros((len(scanner.crystals),) * 2)
    np.add.at(counts, tuple(np.sort(events.pairs[~events.delayed]).T), 1)
    rates = singles(scanner, events.pairs[events.delayed])
    dense = torchpet.Scan(
        counts[a, b],
        geometry=Events(scanner.crystals, np.column_stack([a, b])),
        grid=listed.grid,
        factors=scanner.factors(a, b),
        background=rates[a] * rates[b],
    )
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (3, *listed.grid.shape))
    images = torch.tensor(noise * (listed.truth + 0.01), dtype=torch.float32)
    (ours, slope), (theirs, dense_slope) = (
        data_term_of(scan).evaluate(images, value=True, gradient=True) for scan in (listed, dense)
    )
    np.testing.assert_allclose(ours.diff(), theirs.diff(), atol=0.01)
    np.testing.assert_allclose(slope, dense_slope, atol=1e-4 * listed.sensitivity.max())


def test_randoms_follow_the_singles():
    ring = Ring(Grid((4, 10, 10), 20.0, 20.0))
    delayeds = ring.randoms(200_000, np.random.default_rng(0))
    rates, (a, b) = singles(ring.scanner, delayeds), all_pairs(ring.scanner)
    found, known = rates[a] * rates[b], ring.singles[a] * ring.singles[b]
    assert found.sum() == pytest.approx(len(delayeds), rel=1e-6)
    noise = np.sqrt(len(rates) / len(delayeds))  # of a product of two crystals' own counts
    errors = found / found.sum() / (known / known.sum()) - 1
    assert np.sqrt((errors**2).mean()) < noise * (1 + 4 / np.sqrt(2 * len(rates)))


def test_few_delayeds_for_each_crystal_still_show_the_side_with_more_singles():
    ring = Ring(Grid((20, 30, 30), 8.0, 8.0))
    delayeds = ring.randoms(30_000, np.random.default_rng(0))
    rates, front = singles(ring.scanner, delayeds), ring.scanner.crystals[:, 1] > 0
    found, known = (x[front].sum() / x.sum() for x in (rates, ring.singles))
    assert found == pytest.approx(known, abs=4 * 0.5 / np.sqrt(delayeds.size))


def test_a_pairs_randoms_are_spread_over_the_window_of_the_time_of_flight(tmp_path, held):
    whole, exact, binned = (read(tmp_path, held | x) for x in ({"tof": None}, {}, {"tof_bin": 9}))
    np.testing.assert_allclose(exact.background * held["tof_window"], whole.background)
    np.testing.assert_allclose(binned.background, 9 * exact.background)
    assert exact.background_total == held["delayed"].sum()


@pytest.mark.parametrize("half_life", [None, 300.0])
def test_frames_compare(tmp_path, half_life):
    held = arrays(tmp_path, counts=30_000, background_fraction=0, tof_fwhm=0)
    if half_life:
        kept = np.random.default_rng(0).random(len(held["time"])) < 0.5 ** (held["time"] / 300)
        held |= {name: held[name][kept] for name in ("pairs", "time")}
    whole = read(tmp_path, held, half_life=half_life)
    frames = [read(tmp_path, held, time=t, half_life=half_life) for t in ([0, 150], [150, 999])]
    assert sum(frame.counts.size for frame in frames) == whole.counts.size
    for scan in (whole, *frames):
        counts = scan.counts.sum()
        assert expected_trues(scan, scan.truth) == pytest.approx(counts, rel=4 / np.sqrt(counts))


def test_a_users_scatter_is_added_to_the_randoms(tmp_path, held):
    plain, scatter = read(tmp_path, held), np.linspace(0, 1e-4, len(held["pairs"]))
    assert any("no scatter estimate" in note for note in plain.notes)
    for values in (scatter, scatter[~held["delayed"]]):
        scan = read(tmp_path, held | {"scatter": values}, background="scatter")
        np.testing.assert_allclose(scan.background, plain.background + scatter[~held["delayed"]])
        assert not any("scatter" in note for note in scan.notes)


def test_what_is_missing_is_noted(tmp_path, held):
    notes = " ".join(read(tmp_path, held | {"crystal_efficiency": None, "delayed": None}).notes)
    assert all(words in notes for words in ("no norm", "no data.mu_map", "no delayed"))


def test_a_reversed_sign_is_noted(tmp_path):
    held = arrays(tmp_path, image_size=16, counts=60_000, tof_fwhm=30)  # a head is near symmetric
    for sign in (1, -1):
        notes = read(tmp_path, held | {"tof": sign * held["tof"]}).notes
        assert any("reversed" in note for note in notes) == (sign < 0)


def assert_same(ours, theirs):
    np.testing.assert_equal(ours.measured(), theirs.measured())
    for name in ("truth", "sample", "notes", "activity_unit"):
        np.testing.assert_equal(getattr(ours, name), getattr(theirs, name))


def test_a_written_list_comes_back_exactly_and_takes_no_more_corrections(tmp_path, held):
    torchpet.write_scan(scan := read(tmp_path, held), path := tmp_path / "scan.npz")
    assert_same(torchpet.read_scan(path), scan)
    for option in ({"time": [0, 9]}, {"image_size": 8}):
        with pytest.raises(InputError, match="Leave out"):
            torchpet.read_scan(path, **option)


def test_matlab_may_write_the_file(tmp_path, held):
    scipy.io.savemat(tmp_path / "events.mat", held)
    assert_same(torchpet.read_scan(tmp_path / "events.mat"), read(tmp_path, held))


def test_a_stored_list_of_format_2_opens():
    scan = torchpet.read_scan(FIXTURES / "list_format_2.npz")
    assert scan.geometry.timing.fwhm == 60 and scan.sample is not None and scan.notes
    total = torchpet.mlem(scan, iterations=5).sum()
    assert total == pytest.approx(scan.truth.sum(), rel=4 / np.sqrt(scan.counts.size))


def changed(name, change):
    return lambda held: {name: change(held[name])}


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (changed("pairs", lambda x: x + 1), {}, "out of range"),
        (changed("pairs", lambda x: x - 1), {}, "out of range"),
        (changed("pairs", lambda x: x + 0.5), {}, "whole numbers"),
        (changed("pairs", lambda x: x.T), {}, "a row of two"),
        (changed("pairs", lambda x: x[:0]), {}, "no events"),
        (changed("crystals", lambda x: x[:, :2]), {}, "x, y and z"),
        (changed("crystal_efficiency", lambda x: x[1:]), {}, "another scanner's"),
        (changed("crystal_efficiency", lambda x: x * (x > 0.9)), {}, "another scanner's"),
        (changed("time", lambda x: x[1:]), {}, "one number for each"),
        (changed("tof", lambda x: x * np.nan), {}, "NaN"),
        (changed("tof", lambda x: x / 0.1499), {}, "picoseconds"),
        (changed("delayed", lambda x: x | True), {}, "no prompts"),
        (lambda held: {"tof_fwhm": None}, {}, "no tof_fwhm"),
        (lambda held: {"tof_window": None}, {}, "no tof_window"),
        (lambda held: {"duration": -1}, {}, "duration"),
        (lambda held: {"duration": 10}, {}, "duration"),
        (lambda held: {"time": None}, {"time": [0, 9]}, "have no time"),
        (lambda held: {}, {"time": [700, 800]}, "no events from 700 to 800 s"),
        (lambda held: {}, {"time": [9, 9]}, r"\[start,end\]"),
        (lambda held: {}, {"half_life": 0}, "half-life"),
        (lambda held: {}, {"image_size": 5000}, "2048"),
        (lambda held: {}, {"image_size": 2000, "image_planes": 2000}, "beyond the limit|memory"),
        (lambda held: {}, {"sum_planes": True}, "Leave out data.sum_planes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, held, change, options, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, held | change(held), **options)


def test_a_list_beyond_the_limit_or_the_memory_is_refused(tmp_path, held, monkeypatch):
    monkeypatch.setattr("torchpet.errors.limits._BYTES_PER_EVENT", 10**12)
    with pytest.raises(InputError, match="GB of memory"):
        read(tmp_path, held)
    monkeypatch.setattr("torchpet.errors.limits.MAX_EVENTS", 1000)
    with pytest.raises(InputError, match="beyond the limit of 1,000"):
        read(tmp_path, held)


@pytest.mark.parametrize("seed", range(12))
def test_a_cut_or_corrupt_file_meets_only_clear_errors(tmp_path, held, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "raw.npz"
    data = np.fromfile(path, np.uint8)
    data[: rng.integers(len(data))].tofile(path)
    with pytest.raises(InputError, match="truncated"):
        torchpet.read_scan(path)
    data[-rng.integers(1, 1500 if seed % 2 else len(data), 3)] = rng.integers(256, size=3)
    data.tofile(path)
    with contextlib.suppress(InputError):
        torchpet.read_scan(path)


@pytest.mark.parametrize("seed", range(17))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_spoilt_array_meets_only_clear_errors(tmp_path, held, seed):
    rng, name = np.random.default_rng(seed), sorted(held)[seed % len(held)]
    values = np.array(held[name], float)
    values.flat[rng.integers(values.size)] = rng.choice([np.nan, np.inf, -1, 0, 1e30])
    for spoilt in (values, held[name].ravel()[:-1], held[name][None, None], np.array("text"), None):
        with contextlib.suppress(InputError):
            assert np.isfinite(read(tmp_path, held | {name: spoilt}).sensitivity).all()
