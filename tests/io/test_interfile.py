import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scan_files import blob_sinogram, save_hs, save_hv, source_position
from torchpet.errors import InputError, InputWarning
from torchpet.io.images import read_image, read_on_grid
from torchpet.io.scans import read_scan

SEGMENT = np.random.default_rng(0).poisson(5, (3, 8, 10))


@pytest.mark.parametrize("arc_corrected", [True, False])
@pytest.mark.parametrize("mashing", [1, 2])
def test_a_source_lands_where_stir_puts_it(tmp_path, arc_corrected, mashing):
    views, detectors, index = 64, 128 * mashing, np.arange(80) - 40
    phi = np.arange(views) * np.pi / views + np.radians(-5) + np.pi * (mashing - 1) / detectors
    s = 2.0 * index if arc_corrected else 100 * np.sin(index * np.pi / detectors)
    counts = np.rint(1e3 * blob_sinogram(25, 14, phi, s))  # STIR's y = 14 is below the axis
    changes = {"Number of detectors per ring": detectors, "View offset (degrees)": -5}
    changes["applied corrections"] = None if arc_corrected else "{None}"
    scan = read_scan(save_hs(tmp_path / "a.hs", [counts[None]], changes=changes))
    np.testing.assert_allclose(source_position(scan), [25, -14], atol=0.03)


@pytest.mark.parametrize(
    "differences",
    [
        [(d, d) for d in range(-2, 3)],
        [(-4, -2), (-1, 1), (2, 4)],
        [(-4, -4), (-3, -2), (-1, 1), (2, 3), (4, 4)],
    ],
)
@pytest.mark.parametrize("by_view", [False, True])
def test_oblique_sinograms_go_midway_between_their_rings(tmp_path, differences, by_view):
    rng, rings = np.random.default_rng(0), 5
    segments, expected, pairs = [], np.zeros((9, 8, 10)), np.zeros(9)
    for low, high in differences:
        sinograms = {}
        for a, b in itertools.product(range(rings), repeat=2):
            if low <= a - b <= high:
                counts = rng.poisson(3, (8, 10))
                sinograms[a + b] = sinograms.get(a + b, 0) + counts
                expected[a + b] += counts
                pairs[a + b] += 1
        segments.append(np.array([sinograms[k] for k in sorted(sinograms)]))
    path = save_hs(tmp_path / "a.hs", segments, differences, {"Number of rings": rings}, by_view)
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.counts, expected)
    np.testing.assert_array_equal(scan.factors[:, 0, 0], pairs)
    assert scan.grid.plane_spacing == 2
    np.testing.assert_array_equal(read_scan(path, background=path).background, expected)


@pytest.mark.parametrize(
    "orientation, rotation, world",
    [
        (None, None, [-6, 4, -4]),
        ("head_in", "prone", [6, -4, -4]),
        ("feet_in", "supine", [6, 4, 4]),
    ],
)
def test_images_and_sinograms_share_their_place(tmp_path, orientation, rotation, world):
    changes = {"patient orientation": orientation, "patient rotation": rotation}
    volume = np.zeros((3, 10, 10))
    volume[2, 5 - 2, 5 + 3] = 1
    path = save_hv(tmp_path / "a.hv", volume, changes=changes)
    image = read_image(path)
    assert (image.affine @ [*np.argwhere(image.values)[0][::-1], 1]).tolist() == [*world, 1]
    sinogram = save_hs(tmp_path / "a.hs", [SEGMENT], changes=changes)
    grid = read_scan(sinogram, image_size=9, pixel_size=2).grid
    assert np.argwhere(read_on_grid(path, grid)).tolist() == [[2, 4 - 2, 4 + 3]]


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.upper().replace("A.S", "a.s").encode(),
        lambda text: text.replace(" := ", ":=").replace("matrix ", "  matrix_\t").encode(),
        lambda text: ("; scanné := 1\n" + text.replace("\n", " ; note\n")).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("a.s", "C:\\old place\\a.s").replace("0.4", "0,4").encode(),
    ],
)
def test_a_header_saved_another_way_reads_the_same(tmp_path, resave):
    path = save_hs(tmp_path / "a.hs", [SEGMENT])
    path.write_bytes(resave(path.read_text()))
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.counts, SEGMENT)
    assert scan.grid.plane_spacing == 4 and scan.bin_positions[0] == -10


def test_data_are_big_endian_unless_the_header_says_otherwise(tmp_path):
    changes = {
        "imagedata byte order": None,
        "!number format": "signed integer",
        "!number of bytes per pixel": 2,
    }
    path = save_hs(tmp_path / "tête 1.hs", [SEGMENT], changes=changes, dtype=">i2")
    np.testing.assert_array_equal(read_scan(path).counts, SEGMENT)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"!matrix size [1]": 11}, "describes 1,056 bytes, but a.s has 960"),
        ({"!matrix size [1]": 10**9}, "beyond the limit"),
        ({"!matrix size [5]": 13}, "time-of-flight"),
        ({"!imaging modality": "nucmed"}, "SPECT"),
        ({"Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "Generic"}, "non-cyl"),
        ({"number of time frames": 4}, "4 time frames"),
        ({"effective central bin size (cm)": None}, "data.bin_size"),
        ({"name of data file": "b.s"}, "'b.s' is missing"),
    ],
)
def test_unsupported_data_are_refused_by_name(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"a.hs: .*{message}"):
        read_scan(save_hs(tmp_path / "a.hs", [SEGMENT], changes=changes))


JUNK = st.sampled_from(
    ["", "0", "-1", "1e300", "1e-300", "nan", "2.5", "9" * 30, "{", "{}", "{1,2}", "\0", "view"]
)


@pytest.mark.parametrize("suffix", [".hs", ".hv"])
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_cut_and_corrupt_headers_meet_only_clear_errors(tmp_path_factory, suffix, data):
    path = tmp_path_factory.getbasetemp() / f"fuzz{suffix}"
    if suffix == ".hs":
        corrections = data.draw(st.sampled_from(["{None}", "{arc correction}"]))
        save_hs(path, [SEGMENT], changes={"applied corrections": corrections})
    else:
        save_hv(path, SEGMENT)
    lines = path.read_text().splitlines()
    for i in data.draw(st.lists(st.integers(0, len(lines) - 1), max_size=2)):
        lines[i] = lines[i].partition(":=")[0] + ":= " + data.draw(JUNK)
    raw = "\n".join(lines).encode()
    if data.draw(st.booleans()):
        at = data.draw(st.integers(0, len(raw)))
        raw = (
            raw[:at] + data.draw(st.binary(max_size=3)) + raw[at + data.draw(st.integers(0, 999)) :]
        )
    path.write_bytes(raw)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", InputWarning)
        try:
            values = read_scan(path).counts if suffix == ".hs" else read_image(path).values
        except InputError as error:
            assert str(error).startswith(str(path)) and str(error).count("\n") <= 1
        else:
            assert values.size == SEGMENT.size


def test_stirs_own_files(shared):
    folder = shared / "data/stir"
    with pytest.warns(InputWarning, match="whole numbers"):
        scan = read_scan(folder / "scatter_cylinder.hs")
    stored = np.fromfile(folder / "scatter_cylinder.s", "<f4").reshape(32, 8, 35)
    np.testing.assert_array_equal(scan.counts, stored.swapaxes(0, 1))
    assert scan.bin_positions[18] == pytest.approx(22.1541, abs=1e-3)  # its central bin size
    image = read_image(folder / "test_image_PM_QP_6.hv")
    assert image.values.shape == (31, 60, 60)
    assert image.voxel_size == pytest.approx((3.375, 4.44114, 4.44114))


@pytest.mark.parametrize(
    "name, message",
    [
        ("PET_TOF_Interfile_header_Signa_PETMR", "is missing"),
        ("muppet", "non-cylindrical"),
        ("Utahscat600k_ca_seg4", "is missing"),
        ("template", "is missing"),
        ("template_span11", "is missing"),
    ],
)
def test_headers_without_data_are_refused_for_a_true_reason(shared, name, message):
    with pytest.raises(InputError, match=message):
        read_scan(shared / f"data/stir/headers-only/{name}.hs")
