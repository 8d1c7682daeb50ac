"""A CT as the mu-map, and several maps that add up."""

import shlex
import warnings

import numpy as np
import pydicom
import pytest

import torchpet
from tests.event_lists import TINY
from torchpet.app.main import execute
from torchpet.grid import Grid
from torchpet.io.images import write_nifti
from torchpet.io.scans.mu_maps import read_mu_map
from torchpet.physics.hounsfield import hounsfield_of_mu, mu_of_hounsfield

GRID = Grid((4, 40, 40), 5.0, 5.0)
RADII = np.hypot(*np.indices(GRID.shape)[1:] - 19.5) * 5
BODY = np.select([RADII < 20, RADII < 70], [1000.0, 20.0], -1000.0)
MU = np.select([RADII < 20, RADII < 70], [0.01491, 0.009792])  # at 120 kV


def saved(folder, values, grid=GRID, name="ct.nii"):
    write_nifti(folder / name, values, grid)
    return folder / name


def dicom(folder, kvp):
    (folder := folder / "series").mkdir()
    for k, plane in enumerate(np.where(RADII > 100, -2000, BODY + 1024)):
        file = pydicom.Dataset()
        file.SOPClassUID, file.Modality, file.KVP = pydicom.uid.CTImageStorage, "CT", kvp
        file.SeriesInstanceUID, file.PixelSpacing, file.SliceThickness = "1.2.3", [5, 5], 5
        file.ImagePositionPatient = [-97.5, -97.5, 5 * k - 7.5]
        file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        file.RescaleSlope, file.RescaleIntercept = 1, -1024
        file.set_pixel_data(plane.astype(np.int16), "MONOCHROME2", 16)
        file.add_new("PixelPaddingValue", "SS", -2000)
        file.save_as(folder / f"{k}.dcm", implicit_vr=False, enforce_file_format=True)
    return folder


def test_the_conversion_has_its_published_values_and_an_inverse():
    values = np.array([-3024.0, -1000, -500, 0, 1000])
    for kvp, bone in ((80, 0.1354), (90, 0.1392), (120, 0.1491), (140, 0.1536), (150, 0.1546)):
        mu = mu_of_hounsfield(values, kvp)
        np.testing.assert_allclose(10 * mu, [0, 0, 0.048, 0.096, bone], atol=1e-6)
        np.testing.assert_allclose(hounsfield_of_mu(mu, kvp)[1:], values[1:], atol=1e-6)


def test_a_ct_is_converted_before_it_is_averaged(tmp_path):
    stripes = np.where(RADII < 70, 1000.0 * (-1) ** np.arange(40), -1000)
    mu = read_mu_map(saved(tmp_path, stripes), "HU", GRID.resized(20, 20, 10.0), 120).mu
    assert mu[0, 10, 10] == pytest.approx(0.01491 / 2, rel=1e-5)


@pytest.mark.parametrize("padding", [-3024, -1024, np.nan, 0, 32767])
def test_padding_is_air(tmp_path, padding):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        mu = read_mu_map(saved(tmp_path, np.where(RADII > 100, padding, BODY)), "HU", GRID, 120).mu
    np.testing.assert_allclose(mu, MU, atol=1e-7)
    assert len(warned) == (not padding < 0)


def test_a_dicom_ct_gives_its_unit_and_voltage_and_a_bed_beside_the_grid_adds(tmp_path):
    ct, affine = dicom(tmp_path, 80), GRID.affine.copy()
    assert read_mu_map(ct, None, GRID).mu.max() == pytest.approx(0.01354)
    np.testing.assert_allclose(read_mu_map(ct, None, GRID, 120).mu, MU, atol=1e-7)
    affine[1, 3] -= 220
    bed = saved(tmp_path, np.full((4, 2, 40), 0.01), Grid((4, 2, 40), 5.0, 5.0, affine), "bed.nii")
    ends = np.array([[[2.5, -400, 2.5]], [[2.5, 400, 2.5]]])
    alone = read_mu_map(ct, None, GRID).survival(*ends)
    for unit in ("1/cm", ["1/cm", None]):
        both = read_mu_map([bed, ct], unit, GRID).survival(*ends)
        assert both / alone == pytest.approx(np.exp(-0.01), rel=1e-5)


def test_a_sinogram_takes_a_ct_and_a_list_of_maps(tmp_path):
    angles, bins = np.arange(8) * np.pi / 8, np.arange(-20, 21) * 5.0
    counts = np.broadcast_to(5 * (abs(bins) < 60), (4, 8, 41))
    torchpet.write_scan(torchpet.Scan(counts, angles, bins, GRID), path := tmp_path / "scan.npz")
    coil = 0.002 * (abs(RADII - 85) < 3)
    maps = [saved(tmp_path, BODY), saved(tmp_path, coil, name="coil.nii")]
    scan = torchpet.read_scan(path, mu_map=maps, mu_unit=["HU", "1/mm"], kvp=120)
    whole = torchpet.read_scan(path, mu_map=saved(tmp_path, MU + coil), mu_unit="1/mm")
    np.testing.assert_allclose(scan.factors, whole.factors, rtol=1e-5)
    assert np.array_equal(scan.mu_outline, RADII < 70)


def test_a_simulated_ct_gives_back_the_simulations_attenuation(command, capsys):
    options = TINY | {"attenuation": True, "events": True}
    words = [f"simulation.{k}={x}" for k, x in (options | {"ct": True}).items()]
    assert not execute(["simulate", "out=e.npz", *words])
    printed = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert printed[3:] == ["data.mu_map=e_ct.nii.gz", "data.mu_unit=HU", "data.kvp=120"]
    mu = torchpet.simulate(**options).mu_map
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ten pixels leave no air round the head
        np.testing.assert_allclose(
            read_mu_map("e_ct.nii.gz", "HU", mu.grid, 120).mu, mu.mu, atol=1e-7
        )


@pytest.mark.parametrize(
    ("values", "grid", "fault"),
    [
        (np.where(RADII < 5, 3071, BODY), GRID, "2 mL above 3000 HU, which is probably metal"),
        (BODY[:, :, 10:30], Grid((4, 40, 20), 5.0, 5.0), "edge of its field of view in 4 of 4"),
        (np.where(RADII < 100, 20.0, -1024), GRID, "edge of its field of view"),
        (BODY[:1], Grid((1, 40, 40), 5.0, 4.0), "along the axis: it ends 8 mm before"),
    ],
)
def test_metal_and_a_cut_body_are_warned_of(tmp_path, values, grid, fault):
    wanted = Grid((5, 40, 40), 5.0, 4.0)
    with pytest.warns(torchpet.InputWarning, match=fault):
        read_mu_map(saved(tmp_path, values, grid), "HU", wanted, 120)


@pytest.mark.parametrize(
    ("values", "unit", "kvp", "cause"),
    [
        (BODY, "HU", None, "Set data.kvp"),
        (BODY, "1/cm", None, "set data.mu_unit=HU"),
        (BODY, None, 120, "set data.mu_unit=HU"),
        (BODY + 1024, "HU", 120, "intercept"),
        (MU, "HU", 120, "no air"),
        (MU, "1/mm", 120, "data.kvp is for a CT"),
        (MU, ["1/mm", "HU"], None, "one for each"),
    ],
)
def test_bad_input_is_refused(tmp_path, values, unit, kvp, cause):
    with pytest.raises(torchpet.InputError, match=cause):
        read_mu_map(saved(tmp_path, values), unit, GRID, kvp)


def test_an_absurd_voltage_is_refused(tmp_path):
    with pytest.raises(torchpet.InputError, match="in kV"):
        torchpet.read_scan(saved(tmp_path, BODY), mu_map="ct.nii", kvp=120_000)
    with pytest.raises(torchpet.InputError, match="its KVP"):
        read_mu_map(dicom(tmp_path, 12), None, GRID)
