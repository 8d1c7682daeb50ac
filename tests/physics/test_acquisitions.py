"""Frames of a list, the walk over its events, and what a scan keeps of its acquisition."""

import numpy as np
import pytest

import torchpet
from tests.event_lists import arrays, expected_trues, read
from torchpet.io.images import write_nifti
from torchpet.io.scans.lists.event_file import decode_event_file
from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import ScanFile
from torchpet.jobs.identity import scan_digest
from torchpet.physics.events import Selection
from torchpet.scan.pools import Sample

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")


def supplied(folder, **changes):
    """An event file with all its corrections from other software, and its own scan."""
    held = arrays(folder, **changes)
    scan = read(folder, held)
    names = ("factors", "background", "sensitivity", "background_total")
    return held | {name: getattr(scan, name) for name in names}, scan


@pytest.mark.parametrize(
    ("half_life", "window", "fraction"), [(None, [60, 120], 0.1), (300, [300, 600], 1 / 3)]
)
def test_what_a_file_gives_for_the_whole_list_is_scaled_to_the_frame(
    tmp_path, half_life, window, fraction
):
    held = supplied(tmp_path)[0] | {"half_life": half_life}
    whole, frame = read(tmp_path, held), read(tmp_path, held, time=window)
    time = held["time"][~held["delayed"]]
    inside = (time >= window[0]) & (time < window[1])
    np.testing.assert_allclose(whole.background, held["background"])
    np.testing.assert_allclose(frame.background, fraction * whole.background[inside])
    np.testing.assert_allclose(frame.factors, fraction * whole.factors[inside])
    np.testing.assert_allclose(frame.sensitivity, fraction * whole.sensitivity)
    assert frame.background_total == pytest.approx(fraction * held["background_total"])


def test_a_frame_with_a_given_background_has_the_whole_lists_activity(tmp_path):
    held, whole = supplied(tmp_path, counts=40_000, background_fraction=0.5, tof_fwhm=0)
    frame = read(tmp_path, held, time=[0, 120])
    ours, theirs = (expected_trues(whole, torchpet.mlem(x, iterations=10)) for x in (frame, whole))
    # The frame has 8,000 prompts, of which 4,000 are trues.
    assert ours == pytest.approx(theirs, rel=5 * np.sqrt(8000) / 4000)


def test_a_list_is_walked_in_pieces_and_more_than_once(tmp_path, monkeypatch):
    held = arrays(tmp_path)
    monkeypatch.setattr("torchpet.io.scans.lists.columns._PIECE", 500)
    source = decode_event_file(ScanFile(tmp_path / "raw.npz", None, None), Options()).events
    for window in ([0, 600], [100, 250]):
        pieces = list(source.pieces(Selection(np.array(window, float))))
        assert max(len(piece.pairs) for piece in pieces) <= 500
        rows = np.concatenate([piece.rows[:, 0] for piece in pieces])
        wanted = (held["time"] >= window[0]) & (held["time"] <= window[1])
        assert np.array_equal(rows, np.flatnonzero(wanted))
        assert np.array_equal(np.concatenate([x.pairs for x in pieces]), held["pairs"][wanted])


def test_the_sample_of_lines_is_kept_with_what_is_unknown_marked(tmp_path):
    held, plain = supplied(tmp_path)
    own = Sample.of(read(tmp_path, held | {"sensitivity": None, "factors": None}).sample)
    assert np.isnan(own.background).all()
    assert np.array_equal(own.factors, Sample.of(plain.sample).factors)
    given = read(tmp_path, held)
    assert np.isnan(Sample.of(given.sample).factors).all()
    assert np.array_equal(given.sample[:, :6], plain.sample[:, :6])
    torchpet.write_scan(given, tmp_path / "scan.npz")
    np.testing.assert_array_equal(torchpet.read_scan(tmp_path / "scan.npz").sample, given.sample)


@pytest.mark.parametrize("kind", ["list", "stack"])
def test_a_scan_and_its_file_keep_the_mu_map_that_its_factors_hold(tmp_path, kind):
    if kind == "list":
        arrays(tmp_path)
    else:
        stack = torchpet.simulate(image_size=10, planes=4, views=8)
        torchpet.write_scan(stack, tmp_path / "raw.npz")
    plain = torchpet.read_scan(tmp_path / "raw.npz")
    mu = np.random.default_rng(0).uniform(0.008, 0.011, plain.grid.shape)
    write_nifti(tmp_path / "mu.nii", mu, plain.grid)
    scan = torchpet.read_scan(tmp_path / "raw.npz", mu_map=tmp_path / "mu.nii", mu_unit="1/mm")
    torchpet.write_scan(scan, tmp_path / "scan.npz")
    stored = torchpet.read_scan(tmp_path / "scan.npz")
    for each in (scan, stored):
        survival = np.exp(-each.mu_map.integrals(each.geometry))
        np.testing.assert_allclose(each.factors, plain.factors * survival, rtol=1e-5)
    assert plain.mu_map is None and stored.mu_map == scan.mu_map and stored.mu_outline.any()
    assert scan_digest(stored) == scan_digest(stored.with_bins(mu_map=None))
    if kind == "stack":
        one = torchpet.read_scan(tmp_path / "scan.npz", planes=2)
        assert np.array_equal(one.mu_map.mu, scan.mu_map.mu[2])
