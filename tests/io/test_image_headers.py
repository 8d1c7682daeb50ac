import nibabel as nib
import numpy as np
import pytest

import torchpet
from tests.dicom_files import save_frames
from tests.io.test_images import AFFINE, VOLUME, save_dicom
from tests.scan_files import ANGLES, POSITIONS
from tests.synthetic_runs import normal_draws, store
from torchpet import Grid, InputError, InputWarning, read_on_grid
from torchpet.grid.grid import centred_affine
from torchpet.io.images import read_image, write_nifti
from torchpet.io.scans.mu_maps import read_mu_map
from torchpet.reporting.report import write_report

pytestmark = pytest.mark.filterwarnings("error::torchpet.InputWarning")
ODD = 1.0 + np.arange(5 * 3 * 3).reshape(5, 3, 3)


def save_hv(path, values, *lines):
    values.astype("<f4").tofile(path.with_suffix(".img"))
    keys = [f"name of data file := {path.stem}.img", "imagedata byte order := LITTLEENDIAN"]
    keys += ["number format := float", "number of bytes per pixel := 4", *lines]
    for axis, size in enumerate(values.shape[::-1], 1):
        keys += [f"matrix size [{axis}] := {size}", f"scaling factor (mm/pixel) [{axis}] := 2"]
    path.write_text("\n".join(["!INTERFILE :=", *keys, "!END OF INTERFILE :="]))
    return path


def stir_grid(*signs):
    return Grid(ODD.shape, 2, 2, np.diag([*signs, 1]) @ centred_affine(ODD.shape, (-2, -2, 2)))


@pytest.mark.parametrize("signs", [(-1, -1, -1), (1, 1, -1), (1, -1, 1), (-1, 1, 1)])
def test_an_interfile_image_lies_as_the_scan_does(tmp_path, signs):
    path, grid = save_hv(tmp_path / "a.hv", ODD / 2000), stir_grid(*signs)
    np.testing.assert_allclose(read_on_grid(path, grid), ODD / 2000, rtol=1e-6)
    np.testing.assert_allclose(read_mu_map(path, "1/mm", grid).mu, ODD / 2000, rtol=1e-6)
    assert (read_on_grid(save_hv(path, ODD), grid, labels=True) == ODD).all()


def test_another_stated_position_is_warned_of(tmp_path):
    lines = "patient orientation := feet_in", "patient rotation := supine"
    with pytest.warns(InputWarning, match="patient orientation"):
        values = read_on_grid(save_hv(tmp_path / "a.hv", ODD, *lines), stir_grid(-1, -1, -1))
    assert (values == ODD).all()


def test_stirs_nifti_is_moved_to_the_scanners_centre(tmp_path):
    grid = stir_grid(-1, -1, -1)
    affine = grid.affine.copy()
    affine[2, 3] = 0
    nib.save(nib.Nifti1Image(ODD.T, affine), tmp_path / "a.nii")
    for labels in (False, True):
        with pytest.warns(InputWarning, match="moved by 4 mm"):
            assert (read_on_grid(tmp_path / "a.nii", grid, labels=labels) == ODD).all()
    assert (read_on_grid(tmp_path / "a.nii", Grid(ODD.shape, 2, 2, affine)) == ODD).all()


def test_interfile_scales_apply_once(tmp_path):
    path, units = tmp_path / "a.hv", "quantification units := 2.5"
    for lines in (
        [units],
        [units, "image scaling factor[1] := 2.5"],
        ["data rescale slope := 2.5"],
    ):
        assert read_image(save_hv(path, ODD, *lines)).values.max() == 2.5 * ODD.max()
    assert read_image(save_hv(path, ODD, "quantification units := Bq/ml")).unit == "Bq/mL"
    for line in ("image scaling factor[1] := 3", "slice orientation := Coronal"):
        with pytest.raises(InputError, match=line[:17]):
            read_image(save_hv(path, ODD, units, line))


def test_the_format_is_told_by_the_content(tmp_path):
    save_hv(tmp_path / "a.hdr", VOLUME[::-1])
    nib.save(nib.Nifti1Pair(1.0 * VOLUME.T, AFFINE), tmp_path / "b.hdr")
    for kind, name, wrong in (
        (nib.Nifti1Image, "x.nii.gz", "c.nii"),
        (nib.Nifti2Image, "x.nii", "d.nii.gz"),
        (nib.MGHImage, "x.mgz", "e"),
    ):
        nib.save(kind(VOLUME.T.astype(np.float32), AFFINE), tmp_path / name)
        (tmp_path / name).rename(tmp_path / wrong)
    for name in ("a.hdr", "a.img", "b.hdr", "b.img", "c.nii", "d.nii.gz", "e"):
        assert (read_image(tmp_path / name).values == VOLUME).all()
    (tmp_path / "f.nii").write_text("NRRD0004\n")
    with pytest.raises(InputError, match="NRRD"):
        read_image(tmp_path / "f.nii")


def test_a_qform_that_disagrees_is_warned_of_and_never_written(tmp_path):
    file = nib.Nifti1Image(1.0 * VOLUME.T, AFFINE)
    file.header.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, 1)
    nib.save(file, tmp_path / "a.nii")
    with pytest.warns(InputWarning, match="qform and an sform"):
        np.testing.assert_allclose(read_image(tmp_path / "a.nii").affine, AFFINE)
    tilted = AFFINE.copy()
    tilted[1, 2] = 1.5
    write_nifti(tmp_path / "a.nii", VOLUME, Grid(VOLUME.shape, placement=tilted))
    assert not nib.load(tmp_path / "a.nii").header["qform_code"]
    np.testing.assert_allclose(read_image(tmp_path / "a.nii").affine, tilted)


def test_slices_are_placed_by_their_own_positions(tmp_path):
    def ramp(heights, values):
        stored = np.multiply.outer(values, np.ones((2, 2)))
        return read_image(save_frames(tmp_path / "a", stored, heights, [{}] * len(heights)))

    rounded = ramp(np.round(0.625 * np.arange(20), 1).tolist(), np.arange(20))
    assert rounded.values[:, 0, 0].tolist() == list(range(20))
    assert rounded.voxel_size[0] == pytest.approx(0.625, abs=0.002)
    uneven = ramp([0, 2, 4, 8, 12], [0, 2, 4, 8, 12])
    np.testing.assert_allclose(uneven.values[:, 0, 0], np.arange(0, 13, 2))
    with pytest.warns(InputWarning, match="missing"):
        np.testing.assert_allclose(ramp([0, 4, 12], [0, 4, 12]).values[:, 0, 0], [0, 4, 8, 12])


def test_real_world_values_replace_the_rescale(tmp_path):
    unit = {"MeasurementUnitsCodeSequence": {"CodeValue": "Bq/ml"}}
    groups = [
        {
            "RealWorldValueMappingSequence": {"RealWorldValueSlope": slope, **unit},
            "PixelValueTransformationSequence": {"RescaleSlope": 2},
        }
        for slope in (1.0, 2.0, 3.0)
    ]
    image = read_image(save_frames(tmp_path / "a", np.full((3, 2, 2), 100), (0, 4, 8), groups))
    assert (image.values[:, 0, 0].tolist(), image.unit) == ([100, 200, 300], "Bq/mL")


@pytest.mark.parametrize(
    "name, value",
    [("Units", "CNTS"), ("ImageType", "MOSAIC"), ("AnatomicalOrientationType", "QUADRUPED")],
)
def test_what_dicom_cannot_honour_is_named(tmp_path, name, value):
    with pytest.raises(InputError, match=name):
        read_image(save_dicom(save_dicom(tmp_path), planes=[2], **{name: value}))


def test_the_report_outlines_the_mu_map(tmp_path):
    grid, tissue = Grid((8, 8), 2.0), np.pad(np.ones((3, 5), bool), [(1, 4), (2, 1)])
    torchpet.write_scan(
        torchpet.Scan(np.ones((len(ANGLES), len(POSITIONS))), ANGLES, POSITIONS, grid),
        tmp_path / "a.npz",
    )
    np.save(tmp_path / "mu.npy", 0.096 * tissue)
    scan = torchpet.read_scan(tmp_path / "a.npz", mu_map=tmp_path / "mu.npy", mu_unit="1/cm")
    assert (scan.mu_outline == tissue).all()
    store(tmp_path / "run", normal_draws((2, 8, 8, 8)), scan={"mu_outline": scan.mu_outline})
    assert "M2 1h5M2 4h5" in write_report(torchpet.load(tmp_path / "run")).read_text("utf-8")


def test_planes_that_run_against_a_bare_arrays_are_warned_of(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((5, 4, 3)))
    options = {"convention": "stir", "bin_size": 2, "plane_spacing": 2, "planes": 1}
    mu_map = save_hv(tmp_path / "a.hv", 0.09 + ODD / 5000)
    with pytest.warns(InputWarning) as caught:
        torchpet.read_scan(tmp_path / "a.npy", **options, mu_map=mu_map, mu_unit="1/cm")
    assert any("head to the feet" in str(warning.message) for warning in caught)
