import dataclasses
import io
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from scipy.io import savemat
from skimage.transform import radon

from tests.scan_files import (
    ANGLES,
    POSITIONS,
    blob_sinogram,
    save_mat_73,
    save_scan,
    scan_fields,
    source_position,
)
from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.io.scans import read_scan, write_scan
from torchpet.scan import Scan
from torchpet.scan.line_integrals import line_integrals

COUNTS = scan_fields()["counts"]
STACK = np.stack([COUNTS * k for k in range(1, 7)])


def assert_same(a, b):
    for field in dataclasses.fields(a):
        first, second = getattr(a, field.name), getattr(b, field.name)
        if isinstance(first, Grid):
            assert_same(first, second)
        else:
            np.testing.assert_array_equal(first, second, err_msg=field.name, strict=True)


@pytest.mark.parametrize("planes", [(), (1,), (12,)])
def test_a_round_trip_is_lossless(tmp_path, planes):
    rng = np.random.default_rng(0)
    shape = (*planes, 12, 21)
    placement = np.vstack([rng.normal(size=(3, 4)), [0, 0, 0, 1]])
    grid = Grid((*planes, 5, 9), 1.7, 3.3, placement)
    extras = rng.random(shape), rng.random(shape), rng.random(shape) > 0.2, rng.random(grid.shape)
    scan = Scan(rng.poisson(4, shape), -ANGLES, POSITIONS**3, grid, *extras, "µCi/mL", "pixel")
    write_scan(scan, tmp_path / "my scans" / "tête 1.npz")
    assert_same(read_scan(tmp_path / "my scans" / "tête 1.npz"), scan)


def test_reading_a_scan_file_does_not_import_torch(tmp_path):
    code = "import sys, torchpet.io.scans as s; s.read_scan(sys.argv[1]); print(list(sys.modules))"
    modules = subprocess.check_output([sys.executable, "-c", code, save_scan(tmp_path)], text=True)
    assert "'numpy'" in modules and "'torch'" not in modules


@pytest.mark.parametrize("save", [savemat, save_mat_73])
@pytest.mark.parametrize("counts", [COUNTS, STACK])
@pytest.mark.parametrize("transposed", [False, True])
def test_matlab_files_equal_the_scan_file(tmp_path, save, counts, transposed):
    extras = {"factors": counts + 0.5, "mask": COUNTS != 3, "counts": counts}
    others = {"plane_spacing": 3.0, "activity_unit": "kBq/mL", "truth": None}
    expected = read_scan(save_scan(tmp_path, **extras, **others))
    if transposed:
        extras = {key: values.T for key, values in extras.items()}
    save(tmp_path / "scan.mat", scan_fields(**extras, **others))
    assert_same(read_scan(tmp_path / "scan.mat"), expected)


@pytest.mark.parametrize("size, circle", [(32, True), (33, True), (32, False), (35, False)])
def test_the_skimage_convention_matches_the_library(tmp_path, size, circle):
    rows, columns = np.indices((size, size)) - size // 2
    image = (
        1e3 * np.exp(-((rows + 6) ** 2 + (columns - 3) ** 2) / 8) * (np.hypot(rows, columns) < 15)
    )
    sinogram = np.rint(radon(image, np.arange(20) * 9.0, circle=circle))
    np.save(tmp_path / "sinogram.npy", sinogram)
    scan = read_scan(tmp_path / "sinogram.npy", convention="skimage", image_size=size | 1)
    np.testing.assert_allclose(source_position(scan), [3, 6], atol=0.02)
    on_grid = np.pad(image, (0, 1 - size % 2))
    projected = line_integrals(on_grid, scan.grid, scan.angles, scan.bin_positions)
    assert np.abs(projected - scan.counts).max() < 0.02 * scan.counts.max()
    assert scan.length_unit == "pixel"


def test_the_matlab_convention_turns_about_its_documented_centre(tmp_path):
    theta, xp = np.arange(0, 180, 3.0), np.arange(-92, 93.0)  # radon's, for 128 x 128
    sinogram = np.rint(100 * blob_sinogram(20, 31, np.radians(theta), xp)).T
    savemat(tmp_path / "radon.mat", {"R": sinogram, "theta": theta})
    scan = read_scan(f"{tmp_path}/radon.mat:R", convention="matlab", angles="theta")
    np.testing.assert_allclose(source_position(scan), [20, 31], atol=0.02)
    assert (scan.grid.shape, scan.grid.pixel_size) == ((129, 129), 1)
    with pytest.warns(InputWarning, match="half a pixel"):
        read_scan(f"{tmp_path}/radon.mat:R", convention="matlab", image_size=128)


def test_a_square_sinogram_and_its_factors_follow_the_convention(tmp_path):
    values = np.arange(49).reshape(7, 7)
    np.savez(tmp_path / "square.npz", counts=values, factors=values + 1)
    scan = read_scan(tmp_path / "square.npz", convention="skimage")
    np.testing.assert_array_equal([scan.counts, scan.factors - 1], [values.T] * 2)


def test_a_bare_array_takes_everything_from_files_of_its_own(tmp_path):
    extras = {"factors": COUNTS + 0.5, "background": COUNTS / 4, "mask": COUNTS != 3}
    expected = read_scan(save_scan(tmp_path, **extras))
    np.savetxt(tmp_path / "prompts.csv", COUNTS.T, delimiter=",")
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    np.save(tmp_path / "factors.npy", extras["factors"].T)
    savemat(tmp_path / "rest.mat", {"scatter": extras["background"], "mask": extras["mask"]})
    scan = read_scan(
        tmp_path / "prompts.csv",
        angles=tmp_path / "angles.txt",
        bin_size=2,
        image_size=16,
        pixel_size=2,
        factors=tmp_path / "factors.npy",
        background=f"{tmp_path}/rest.mat:scatter",
        mask=tmp_path / "rest.mat",
    )
    assert_same(scan, expected)


def test_one_grid_option_keeps_the_field_of_view_and_the_truth_follows(tmp_path):
    truth = np.random.default_rng(0).random((16, 16))
    path = save_scan(tmp_path, truth=truth)
    coarse = read_scan(path, image_size=8)
    assert_same(read_scan(path, pixel_size=4), coarse)
    np.testing.assert_allclose(coarse.truth, truth.reshape(8, 2, 8, 2).mean(axis=(1, 3)))
    cropped = read_scan(path, image_size=[8, 12], pixel_size=2)
    np.testing.assert_allclose(cropped.truth, truth[4:12, 2:14])


def test_picked_and_summed_planes_keep_their_place_and_units(tmp_path):
    mask = np.ones(STACK.shape, bool)
    mask[2, 0] = mask[2:4, 1] = False
    path = save_scan(tmp_path, counts=STACK, mask=mask, plane_spacing=3.0)
    one = read_scan(path, planes=4, calibration=5)
    np.testing.assert_array_equal(one.counts, STACK[4])
    assert one.grid.affine[2, 3] == 4.5 and (one.factors == 5).all()
    pairs = read_scan(path, planes=[2, 5], sum_planes=2)
    live = STACK * mask
    np.testing.assert_array_equal(pairs.counts, [live[2] + live[3], live[4] + live[5]])
    assert pairs.factors[0, :3, 0].tolist() == [1, 0, 2]
    assert pairs.mask[0, :3, 0].tolist() == [True, False, True]
    assert pairs.grid.affine[2, 2:].tolist() == [6, 0] and pairs.grid.plane_spacing == 6
    assert read_scan(path, sum_planes=True).grid.shape == (16, 16)


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"format_version": 99}, {}, "format 99.*Upgrade"),
        ({"counts": None}, {}, "no array 'counts'. It holds angles"),
        ({"counts": -COUNTS}, {}, "(?s)negative.*prompts"),
        ({"counts": COUNTS.ravel()}, {}, "counts is 252"),
        ({"counts": COUNTS[1:]}, {}, "does not fit 12 angles and 21 bin positions"),
        ({"counts": COUNTS.astype(object)}, {}, "pickled"),
        ({"counts": np.ones((21, 12, 12))}, {}, "ambiguous"),
        ({"counts": STACK}, {}, "data.plane_spacing"),
        ({"counts": STACK}, {"planes": [2, 6]}, "data.planes must be.*from 2 to 5"),
        ({"counts": STACK}, {"sum_planes": 4}, "6 planes do not divide"),
        ({"counts": STACK, "mask": STACK[1:] > 0}, {"planes": 0}, "mask is 5 x 12 x 21"),
        ({"angles": np.degrees(ANGLES)}, {}, "data.angle_unit=degrees"),
        ({}, {"angle_unit": "degrees"}, "looks like radians"),
        ({"angles": None}, {}, "data.convention"),
        ({"bin_positions": None}, {}, "data.bin_size"),
        ({"pixel_size": [1, 2]}, {}, "pixel_size must be one number"),
        ({"image_size": 10**6}, {}, "from 1 to 2048"),
        ({"truth": np.ones((3, 3))}, {}, "truth is 3 x 3"),
        ({}, {"pixel_size": 1e-4}, "limit of 2048"),
        ({}, {"convention": "astra"}, "data.convention must be one of"),
        ({}, {"background": -1}, "background is negative"),
    ],
)
def test_bad_input_is_refused_in_two_lines_that_name_the_file(tmp_path, changes, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read_scan(save_scan(tmp_path, **changes), **options)
    assert str(caught.value).startswith(str(tmp_path / "scan.npz"))
    assert str(caught.value).count("\n") <= 1


@pytest.mark.parametrize("name", ["scan.npz", "scan.npy", "scan.mat", "scan_73.mat"])
def test_missing_truncated_and_pickled_files_are_refused(tmp_path, name):
    path = tmp_path / name
    with pytest.raises(InputError, match="no such file"):
        read_scan(path)
    save_scan(tmp_path)
    np.save(tmp_path / "scan.npy", COUNTS)
    savemat(tmp_path / "scan.mat", scan_fields())
    save_mat_73(tmp_path / "scan_73.mat", scan_fields())
    whole = path.read_bytes()
    for data, message in ((whole[:700], "truncated"), (b"", "empty"), (pickle.dumps(1), "pickled")):
        path.write_bytes(data)
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            read_scan(path)


def test_size_is_checked_before_decompressing(tmp_path):
    header = io.BytesIO()
    description = {"descr": "<f4", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("counts.npy", header.getvalue())
    with pytest.raises(InputError, match="100000 x 100000, beyond the limit"):
        read_scan(tmp_path / "huge.npz")


def test_the_measured_planes_sum_to_the_reference_slab(shared):
    path = shared / "data/mmr/mmr_sinograms.npz"
    with pytest.raises(InputError, match="(?s)prompts_ssrb.*:NAME"):
        read_scan(path)
    scan = read_scan(
        f"{path}:prompts_ssrb",
        convention="stir",
        angles="phi_deg",
        bin_positions="s_mm",
        delayeds="delayeds_ssrb",
        mask="live_mask",
        planes=[55, 80],
        sum_planes=True,
    )
    slab = read_scan(shared / "cases/mmr_slab.npz")
    for name in ("counts", "angles", "bin_positions", "mask"):
        np.testing.assert_allclose(getattr(scan, name), getattr(slab, name), atol=1e-12)
    assert scan.background.sum() == pytest.approx(slab.background.sum(), rel=1e-3)
