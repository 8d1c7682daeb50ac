"""STIR's 3-D sinograms as a binned scan, against integrals in closed form and STIR's own files."""

import numpy as np
import pytest
from scipy import ndimage

import torchpet
from tests.io import test_oblique as made_by
from tests.io.test_oblique import COARSE, GRID, SPAN_3, Sinograms, misfit, truth_on
from torchpet import Grid, InputError, InputWarning, Lines, read_scan
from torchpet.io.images.interfile import read_interfile_image
from torchpet.physics.binning import cost
from torchpet.physics.lines import attenuated
from torchpet.scan.mu_map import MuMap
from torchpet.scan.oblique import ObliqueSinograms


def read(path, **options):
    return read_scan(path, oblique=True, binned=True, **options)


@pytest.mark.parametrize("form", [{"arc": False, "mashing": 4}, {"times": 5}])
def test_planes_finer_than_the_rings_give_the_counts(tmp_path, form):
    made = Sinograms(**{"segments": [(2, 2), (-3, -3)]} | form)
    # Plain line integrals keep the pixels' blur, which is more than Joseph's: so finer pixels.
    scan = read(made.save(tmp_path / "a.hs"), **GRID | {"image_size": 59, "pixel_size": 1.75})
    assert isinstance(scan.geometry, ObliqueSinograms) and misfit(scan) < 0.02
    assert not any("sign" in note for note in scan.notes)


def test_all_but_the_axial_bins_are_mashed_and_the_model_still_gives_the_counts(
    tmp_path, monkeypatch
):
    fine = {"RINGS": 24, "RING_SPACING": 2.0, "VIEWS": 90, "BINS": 70, "BIN_SIZE": 1.5}
    for name, value in fine.items():
        monkeypatch.setattr(made_by, name, value)
    made = Sinograms([(d, d) for d in (-12, -11, -1, 0, 1, 11, 12)], times=8, width=11)
    factors = Sinograms(made.segments).random(0.5, 1.5)
    counts = [np.rint(x * mean) for x, mean in zip(factors, made.means(), strict=True)]
    given = {"factors": Sinograms(made.segments).save(tmp_path / "f.hs", factors)}
    given |= {"image_size": 26, "pixel_size": 3.0, "image_planes": 25, "plane_spacing": 3.0}
    scan = read(made.save(tmp_path / "a.hs", counts), background=1e-3, **given)
    assert np.all(np.less(scan.counts.shape[:4], (90, 70, 7, 8)))
    assert scan.counts.sum() == sum(x.sum() for x in counts)
    assert scan.background.sum() == pytest.approx(1e-3 * sum(x.size for x in counts), rel=1e-4)
    assert misfit(scan) < 0.04


@pytest.mark.filterwarnings("ignore:.*ring pairs")
def test_bins_beside_the_grid_and_dead_bins_are_left_out(tmp_path):
    made, mask = Sinograms(), np.ones((made_by.VIEWS, made_by.BINS))
    mask[3] = 0
    np.save(tmp_path / "mask.npy", mask)
    ones = [np.where(mask, 1 + 0 * x, np.nan) for x in made.means()]
    path, small = made.save(tmp_path / "a.hs", ones), {"image_size": 8, "pixel_size": 4.0}
    scan = read(path, mask=tmp_path / "mask.npy", span="averaged", **small)
    assert 16 * np.sqrt(2) < np.abs(scan.geometry.positions).max() < 30
    assert np.array_equal(scan.counts, scan.factors)
    assert scan.counts.sum() == sum(np.nansum(x[..., 5:16]) for x in ones)
    with pytest.raises(InputError, match="from radial bin 5 on, counts is NaN"):
        read(path, **small)


def test_auto_takes_the_quicker_and_a_plane_is_a_list(tmp_path, monkeypatch):
    path = Sinograms().save(tmp_path / "a.hs")
    assert isinstance(read_scan(path, oblique=True, **COARSE).geometry, Lines)
    monkeypatch.setattr(cost, "_QUICK", 0)
    monkeypatch.setattr(cost, "_MARGIN", 0.1)
    assert isinstance(read_scan(path, oblique=True, **COARSE).geometry, ObliqueSinograms)
    assert isinstance(read_scan(path, oblique=True, binned=False, **COARSE).geometry, Lines)
    monkeypatch.setattr(made_by, "RINGS", 1)
    path = Sinograms([(0, 0)]).save(tmp_path / "b.hs")
    assert isinstance(read_scan(path, oblique=True).geometry, Lines)
    with pytest.raises(InputError, match="several planes"):
        read(path)


def test_attenuation_is_that_of_each_bins_own_line(tmp_path):
    lines = read(Sinograms(SPAN_3, times=3).save(tmp_path / "a.hs"), **COARSE).geometry
    grid, centre, sd = Grid((40, 48, 56), 2.0, 2.5), np.array([9.0, -6.0, 7.0]), 11.0
    z, y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in grid.shape), indexing="ij")
    points = np.stack([2 * x, -2 * y, 2.5 * z], axis=-1)
    mu = np.exp(-((points - [5, 3, -4]) ** 2).sum(axis=-1) / (2 * sd**2))
    first, second = lines.lines()
    along = (second - first) / np.linalg.norm(second - first, axis=-1, keepdims=True)
    distance = np.linalg.norm(np.cross(centre + [5, 3, -4] - first, along), axis=-1)
    exact = np.sqrt(2 * np.pi) * sd * np.exp(-(distance**2) / (2 * sd**2))
    np.testing.assert_allclose(MuMap(mu, grid, centre).integrals(lines), exact, atol=0.4)


def test_a_reversed_time_of_flight_and_a_mirrored_mu_map_are_noticed(tmp_path):
    made = Sinograms(times=5)
    path = made.save(tmp_path / "a.hs", [np.rint(x[::-1]) for x in made.means()])
    assert "sign of the time of flight reversed" in read(path, **COARSE).notes[0]
    scan = read(made.save(tmp_path / "b.hs"), **COARSE)
    mu = 0.001 * (truth_on(scan.grid) > 0.01)
    attenuated(scan, MuMap(mu, scan.grid, source="mu"), False)
    with pytest.warns(InputWarning, match="does not cover the activity"):
        attenuated(scan, MuMap(mu[..., ::-1], scan.grid, source="mu"), False)


@pytest.mark.filterwarnings("ignore::torchpet.InputWarning")
@pytest.mark.parametrize(
    "name, options",
    [
        ("span1.hs", {"calibration": 12.5}),
        ("arc_offset.hs", {"calibration": 12.5, "span": "averaged"}),
        ("tof.hs", {"calibration": 12.5, "span": "averaged"}),
        ("ssrb_summed.hs", {"calibration": 25}),
        ("petric", {}),
    ],
)
def test_stirs_own_files_give_its_level_and_the_balls_places(shared, name, options):
    """The truth is a cylinder of 1 with two balls, whose places are in the world."""
    grid = {"image_size": 37, "pixel_size": 4} if options else {}
    scan = read(shared / "cases/stir" / name, **options, **grid)
    image = torchpet.mlem(scan, iterations=20)
    truth = read_interfile_image(shared / "cases/stir/truth.hv").volume
    if len(image) < len(truth):
        truth = truth[1:-1]
    flat = ndimage.binary_erosion(np.isclose(truth, 1), np.ones((3, 5, 5)))
    plane, row, column = np.indices(image.shape)
    places = np.stack([column, row, plane, 1 + 0 * row], -1) @ scan.grid.affine[:3].T
    errors = []
    for ball in ([-32, 12, -10], [20, -24, 10]):
        near = np.linalg.norm(places - ball, axis=-1) < 16
        errors.append(np.average(places[near] - ball, 0, (image[near] - 1).clip(0)))
    assert image[flat].mean() == pytest.approx(1, abs=0.01)
    assert np.abs(errors).max() < 0.15
