import numpy as np
import pytest
import torch

import torchpet
from tests.event_lists import arrays, read
from torchpet import InputError
from torchpet.grid import Grid
from torchpet.physics.binning import cost
from torchpet.physics.binning.bins import Binning
from torchpet.physics.binning.centroids import centroid_lines
from torchpet.physics.binning.choice import HeldWhole
from torchpet.physics.binning.histogram import Histogram
from torchpet.physics.binning.sums import pair_sums
from torchpet.physics.binning.widths import tof_bins, widths
from torchpet.physics.events import EventPiece
from torchpet.physics.rings import Rings
from torchpet.ranks.place import Readers, reading_among
from torchpet.scan import Events
from torchpet.scan.scanner import Scanner

GRID = Grid((8, 12, 12), 5.0, 5.0)
HEAD = {"image_size": 20, "planes": 8, "counts": 150_000, "fwhm": 15.0}


def crystals_of(layout, rings=6):
    z = 4.0 * (np.arange(rings) - (rings - 1) / 2)
    if layout == "polygon":  # ten flat blocks, with a gap between two rows of them
        normal = np.exp(2j * np.pi * np.arange(10) / 10)[:, None]
        xy, z = (normal * (70 + 5j * (np.arange(8) - 3.5))).ravel(), z + 0.6 * np.sign(z)
    else:
        around = {"even": 80, "odd": 75}[layout]
        xy = 70 * np.exp(1j * (0.3 + 2 * np.pi * np.arange(around) / around))
    crystals = np.array([(p.real, p.imag, height) for p in xy for height in z])
    return np.random.default_rng(0).permutation(crystals)[3:]  # in any order, and some missing


def binned(scanner, tof_fwhm):
    rings, tof = Rings(scanner), tof_fwhm and tof_bins(35, tof_fwhm, None, None, np.zeros(1))
    return Binning(scanner, rings, widths(rings, GRID, 35, tof), tof)


def histogram_of(binning, pairs, offsets):
    histogram = Histogram(binning)
    histogram.add(EventPiece(pairs, np.zeros(len(pairs), bool), tof=offsets))
    return histogram


def all_pairs(scanner):
    """Each once, in a random order of its crystals."""
    pairs = np.column_stack(np.triu_indices(len(scanner.crystals), 1))
    return np.random.default_rng(0).permuted(pairs, axis=1)


@pytest.mark.parametrize("layout", ["even", "odd", "polygon"])
@pytest.mark.parametrize("tof_fwhm", [None, 25.0])
def test_a_bins_factor_and_randoms_are_those_of_the_pairs_that_are_counted_in_it(layout, tof_fwhm):
    """A pair is listed e₁ e₂ times in each TOF bin, so the counts must equal the factors."""
    crystals = crystals_of(layout)
    efficiency = np.random.default_rng(1).choice([0, 1, 2], len(crystals), p=[0.1, 0.6, 0.3])
    scanner = Scanner(crystals, efficiency, least_angle=2.2)
    binning, pairs = binned(scanner, tof_fwhm), all_pairs(scanner)
    pairs = pairs.repeat(efficiency[pairs].prod(axis=1), axis=0)
    offsets, unrecorded = None, (~scanner.coincident(*pairs.T)).sum()
    if tof := binning.tof:
        offsets = (np.arange(-tof.count, tof.count + 1) + 0.3) * tof.width
        pairs, offsets = pairs.repeat(len(offsets), axis=0), np.tile(offsets, len(pairs))
        unrecorded *= 2 * tof.count + 1
    histogram, sums = histogram_of(binning, pairs, offsets), pair_sums(binning, 3.0 * efficiency)
    np.testing.assert_array_equal(histogram.counts, sums.norm)
    np.testing.assert_array_equal(9 * histogram.counts, sums.randoms)
    assert histogram.unrecorded == unrecorded
    assert histogram.counts.sum() + histogram.beside.sum() + unrecorded == len(pairs)


@pytest.mark.parametrize("layout", ["even", "odd", "polygon"])
@pytest.mark.parametrize("tof_fwhm", [None, 25.0])
def test_bins_expect_what_their_pairs_do_of_a_blob_off_the_centre(layout, tof_fwhm):
    """Against a Gaussian's line integrals in closed form, summed by the histogram."""
    scanner, rng = Scanner(crystals_of(layout, 14), area=20.0), np.random.default_rng(2)
    centre, sd, fine = np.array([11.0, -7.0, 3.0]), 5.0, Grid((40, 64, 64), 1.25, 1.25)
    binning, pairs = binned(scanner, tof_fwhm), all_pairs(scanner)
    first, second = scanner.crystals[pairs.T]
    along = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    depth = ((centre - (first + second) / 2) * along).sum(axis=1)
    miss = ((centre - (first + second) / 2) ** 2).sum(axis=1) - depth**2
    means = scanner.factors(*pairs.T) * np.sqrt(2 * np.pi) * sd * np.exp(-miss / (2 * sd**2))
    drawn = rng.choice(len(pairs), events := 400_000, p=means / means.sum())
    offsets = tof_fwhm and rng.normal(depth[drawn], np.hypot(sd, tof_fwhm / 2.355))
    counts = histogram_of(binning, pairs[drawn], offsets).counts

    z, y, x = np.meshgrid(*(1.25 * (np.arange(n) - (n - 1) / 2) for n in fine.shape), indexing="ij")
    blob = np.exp(-((np.stack([x, -y, z], -1) - centre) ** 2).sum(-1) / (2 * sd**2))
    projection = centroid_lines(binning, sums := pair_sums(binning)).projection(fine)
    integrals = projection.project(torch.tensor(blob, dtype=torch.float32)[None])[0].numpy()
    expected = sums.norm * integrals * events / means.sum()
    assert expected.sum() == pytest.approx(counts.sum(), rel=0.01)
    # What is left beyond the counts' noise, as a fraction of the signal.
    excess = ((counts - expected) ** 2 - counts).sum() / (expected**2).sum()
    assert excess < 0.1**2


@pytest.mark.parametrize("own_bins", [5, 6, 13, 28])
def test_the_scanners_tof_bins_are_merged_whole_and_within_its_window(own_bins):
    centres = 10.0 * (np.arange(own_bins) - (own_bins - 1) / 2)
    tof = tof_bins(60, 45.0, 10.0 * own_bins, 10.0, centres)
    index = np.floor((centres - tof.start) / tof.width)
    means = [centres[index == k].mean() for k in range(tof.count)]
    np.testing.assert_allclose(means, tof.centres, atol=1e-9)
    assert {(index == k).sum() for k in range(tof.count)} == {round(tof.width / 10)}


@pytest.mark.parametrize("flight", ["none", "exact", "binned"])
def test_the_bins_and_the_list_give_one_image(tmp_path, flight):
    held = arrays(tmp_path, **HEAD) | {"half_life": 1000.0}
    if flight == "binned":
        held |= {"tof": 15 * (np.floor(held["tof"] / 15) + 0.5), "tof_bin": 15.0}
    elif flight == "none":
        held["tof"] = None
    scans = [read(tmp_path, held, binned=x, time=[50, 600], calibration=2) for x in (False, True)]
    assert [scan.counts.ndim for scan in scans] == [1, 5]
    assert scans[0].notes == scans[1].notes
    listed, bins = (torchpet.mlem(scan, iterations=5) for scan in scans)
    assert bins.sum() == pytest.approx(listed.sum(), rel=0.01)
    np.testing.assert_allclose(bins.sum(axis=(1, 2)), listed.sum(axis=(1, 2)), rtol=0.03)
    halves = [x.reshape(2, 4, 2, 10, 2, 10).sum(axis=(1, 3, 5)) for x in (bins, listed)]
    np.testing.assert_allclose(*halves, rtol=0.02)


def test_auto_bins_a_list_that_is_slow_and_can_be_binned(tmp_path, monkeypatch):
    held = arrays(tmp_path)
    assert isinstance(read(tmp_path, held).geometry, Events)
    monkeypatch.setattr(cost, "_EVENT_STEP", 1.0)
    scan = read(tmp_path, held)
    assert scan.counts.ndim == 5
    torchpet.write_scan(scan, tmp_path / "scan.npz")
    assert torchpet.read_scan(tmp_path / "scan.npz").geometry == scan.geometry
    two = Readers()
    two.size = 2
    with reading_among(two), pytest.raises(HeldWhole):
        read(tmp_path, held)

    helix = held["crystals"] + np.linspace(0, 20, len(held["crystals"]))[:, None] * [0, 0, 1]
    for change, cause in (
        ({"crystals": helix}, "rings that are alike"),
        ({"image_planes": 0, "truth": None}, "2-D"),
        ({"background": np.full(len(held["pairs"]), 1e-6)}, "for each event"),
    ):
        assert read(tmp_path, held | change).counts.size == (~held["delayed"]).sum()
        with pytest.raises(InputError, match=f"cannot be binned: .*{cause}"):
            read(tmp_path, held | change, binned=True)


def test_a_binned_lists_faults_are_named_as_a_lists_are(tmp_path):
    held = arrays(tmp_path, **HEAD)
    assert "reversed" in read(tmp_path, held | {"tof": -held["tof"]}, binned=True).notes[0]
    dead = held["crystal_efficiency"] * (np.arange(len(held["crystals"])) % 5 > 0)
    for change, options, cause in (
        ({"tof": held["tof"] / 0.15, "tof_fwhm": 400.0}, {}, "picoseconds"),
        ({"tof_window": None}, {}, "no tof_window"),
        ({"tof_fwhm": None}, {}, "no tof_fwhm"),
        ({"crystal_efficiency": dead}, {}, "dead crystals"),
        ({}, {"time": [700, 800]}, "no events from 700"),
        ({}, {"binned": "yes"}, "auto, true or false"),
    ):
        with pytest.raises(InputError, match=cause):
            read(tmp_path, held | change, **{"binned": True} | options)
