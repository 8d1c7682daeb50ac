"""Side sinograms and header keys: each is taken for what it is, or named."""

import numpy as np
import pytest
import scipy.io

from tests.scan_files import save_hs, save_scan, scan_fields
from torchpet.errors import InputError, InputWarning
from torchpet.io.runs.migration import essential
from torchpet.io.scans import read_scan

pytestmark = pytest.mark.filterwarnings("error::torchpet.InputWarning")
PAIRS = np.array([1, 2, 3, 4, 5, 4, 3, 2, 1])
ONES = np.ones((9, 8, 10))
SUMMED = 50 * PAIRS[:, None, None] * ONES
BOTH = pytest.mark.parametrize("reading", [{}, {"oblique": True, "image_size": 4}])


def save_span(path, values, changes=None):
    """Five rings, all in one segment."""
    return save_hs(path, [values], [(-4, 4)], {"Number of rings": 5} | (changes or {}))


def save_unspanned(path, value):
    """Five rings in nine segments, with a value for each ring difference."""
    differences = range(-4, 5)
    segments = [value(d) * ONES[: 5 - abs(d)] for d in differences]
    return save_hs(path, segments, [(d, d) for d in differences])


def rates(scan):
    return scan.counts / scan.factors


@BOTH
def test_one_plane_of_factors_multiplies_the_ring_pairs(tmp_path, reading):
    np.save(tmp_path / "f.npy", ONES[0] / 2)
    scan = read_scan(save_span(tmp_path / "a.hs", SUMMED), factors=tmp_path / "f.npy", **reading)
    np.testing.assert_allclose(rates(scan), 100)


@pytest.mark.parametrize("stack", [ONES / 2, SUMMED / 100, SUMMED.T / 100])
def test_a_stack_of_factors_holds_the_ring_pairs_once(tmp_path, stack):
    np.save(tmp_path / "f.npy", stack)
    path = save_unspanned(tmp_path / "a.hs", lambda d: 50)
    np.testing.assert_allclose(rates(read_scan(path, factors=tmp_path / "f.npy", planes=3)), 100)


@BOTH
def test_a_span_that_the_factors_do_not_follow_is_named_with_its_setting(tmp_path, reading):
    averaged = save_span(tmp_path / "a.hs", 50 * ONES)
    with pytest.warns(InputWarning, match="data.span=averaged"):
        assert "data.span" in read_scan(averaged, **reading).notes[0]
    np.testing.assert_allclose(rates(read_scan(averaged, span="averaged", **reading)), 50)
    summed = save_span(tmp_path / "b.hs", SUMMED)
    np.testing.assert_allclose(rates(read_scan(summed, factors=summed, **reading)), 1)
    with pytest.warns(InputWarning, match="data.span=summed"):
        read_scan(summed, factors=averaged, **reading)
    scan = read_scan(summed, factors=averaged, span="summed", **reading)
    np.testing.assert_allclose(rates(scan), 1)


@BOTH
def test_the_additive_term_is_multiplied_sinogram_by_sinogram(tmp_path, reading):
    path = save_unspanned(tmp_path / "a.hs", lambda d: 9)
    factors = save_unspanned(tmp_path / "f.hs", lambda d: 0.2 / (1 + abs(d)))
    term = save_unspanned(tmp_path / "t.hs", lambda d: 15 * (1 + abs(d)))
    scan = read_scan(path, factors=factors, additive=term, calibration=7, **reading)
    np.testing.assert_allclose(scan.background, scan.counts / 3, rtol=1e-6)
    with pytest.raises(InputError, match="exceeds the prompts.*data.additive"):
        read_scan(path, factors=factors, background=term, **reading)
    with pytest.raises(InputError, match="not both"):
        read_scan(path, additive=term, background=1)


def test_arrays_take_an_additive_term_and_name_too_much_background(tmp_path):
    counts = np.full((12, 21), 20)
    path = save_scan(
        tmp_path, counts=counts, factors=0.5, term=counts / 2, hump=50 * np.eye(12, 21)
    )
    np.testing.assert_allclose(read_scan(path, additive="term").background, 5)
    with pytest.warns(InputWarning, match="exceeds the prompts:"):
        read_scan(path, background=25)
    with pytest.warns(InputWarning, match="exceeds the prompts where it is highest"):
        read_scan(path, background="hump")


def test_new_keys_leave_a_released_runs_settings_alike():
    old = {"data": {"path": "a.hs"}}
    assert essential({"data": old["data"] | {"additive": None, "span": None}}) == old


@BOTH
@pytest.mark.parametrize(
    "changes, what",
    [
        ({"view offset (degrees)": 5}, "angles"),
        ({"effective central bin size (cm)": 0.3}, "bin positions"),
        ({"applied corrections": "{None}"}, "bin positions"),
        ({"Distance between rings (cm)": 0.5}, "rings"),
    ],
)
def test_an_equal_shape_is_not_an_equal_geometry(tmp_path, reading, changes, what):
    other = save_span(tmp_path / "b.hs", ONES, changes)
    with pytest.raises(InputError, match=f"b.hs: its {what} differ"):
        read_scan(save_span(tmp_path / "a.hs", SUMMED), background=other, **reading)


def test_a_header_that_says_what_it_holds_is_heard(tmp_path):
    def save(name, **changes):
        return save_hs(tmp_path / name, [ONES], changes=changes)

    with pytest.raises(InputError, match="'PET data type' is Blank"):
        read_scan(save("a.hs", **{"PET data type": "Blank"}))
    with pytest.raises(InputError, match="'data compression'"):
        read_scan(save("a.hs", **{"data compression": "huffman"}))
    with pytest.warns(InputWarning, match="include randoms"):
        read_scan(save("a.hs", **{"applied corrections": "{arc correction, randoms}"}))
    frames = [save(f"{n}.hs", **{"image duration (sec)[1]": n}) for n in (60, 600)]
    with pytest.warns(InputWarning, match="same frame"):
        read_scan(frames[0], delayeds=frames[1])


@pytest.mark.parametrize(
    "changes, scale",
    [
        ({"quantification units": 3}, 3),
        ({"quantification units": 3, "image scaling factor[1]": 3}, 3),
        ({"quantification units": "counts", "image scaling factor": 2}, 2),
        ({"data rescale slope": 4}, 4),
    ],
)
def test_keys_that_scale_the_counts(tmp_path, changes, scale):
    assert (read_scan(save_hs(tmp_path / "a.hs", [ONES], changes=changes)).counts == scale).all()


@pytest.mark.parametrize("left_out", [None, -1])
def test_sizes_that_are_left_out_come_from_the_named_scanner(tmp_path, left_out):
    keys = ("Number of rings", "Number of detectors per ring", "Inner ring diameter (cm)")
    keys += ("Average depth of interaction (cm)", "Distance between rings (cm)")
    changes = dict.fromkeys(keys, left_out) | {"applied corrections": "{None}"}
    path = save_hs(tmp_path / "a.hs", [ONES], changes=changes | {"originating system": "mMR"})
    scan = read_scan(path)
    assert scan.grid.plane_spacing == pytest.approx(4.0625)
    assert scan.bin_positions[6] == pytest.approx(335 * np.sin(np.pi / 504))
    with pytest.raises(InputError, match="no 'number of rings'"):
        read_scan(save_hs(path, [ONES], changes=changes))


def test_a_format_is_known_by_its_content(tmp_path):
    fields, names = scan_fields(), ["a.dat", "b.npz", "c.hdr", "d.txt"]
    save_scan(tmp_path).rename(tmp_path / names[0])
    scipy.io.savemat(tmp_path / names[1], fields, appendmat=False)
    save_scan(tmp_path).rename(tmp_path / names[2])
    save_hs(tmp_path / "d.hs", [fields["counts"][None]]).rename(tmp_path / names[3])
    for name in names:
        np.testing.assert_array_equal(read_scan(tmp_path / name).counts, fields["counts"])
    np.savetxt(tmp_path / "sinogram", fields["counts"])
    scan = read_scan(tmp_path / "sinogram", convention="stir", bin_size=2)
    np.testing.assert_array_equal(scan.counts, fields["counts"])


def test_sirfs_axis_for_time_of_flight_is_dropped_if_it_has_one_bin(tmp_path):
    path, options = tmp_path / "a.npy", {"convention": "stir", "bin_size": 2, "plane_spacing": 2}
    np.save(path, SUMMED[None])
    scan = read_scan(path, factors=path, **options)
    np.testing.assert_array_equal([scan.counts, scan.factors], [SUMMED, SUMMED])
    np.save(path, np.stack([SUMMED] * 3))
    with pytest.raises(InputError, match="sum its time-of-flight bins"):
        read_scan(path, **options)
