import itertools

import nibabel as nib
import numpy as np
import PIL.Image
import pydicom
import pytest

from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.io.images import read_image, read_on_grid, write_nifti

VOLUME = np.arange(3 * 4 * 5).reshape(3, 4, 5)  # no flip or swap leaves it the same
AFFINE = np.array([[-2.0, 0, 0, 10], [0, -3, 0, 20], [0, 0, 4, 30], [0, 0, 0, 1]])


def save_dicom(folder, planes=(0, 1, 2), mirrored=False, **tags):
    """Slices of VOLUME at AFFINE, each with its own rescale and named against their order."""
    for plane in planes:
        file = pydicom.Dataset()
        stored = (VOLUME[plane] + 5) * (plane + 1)
        stored = stored[:, ::-1] if mirrored else stored
        file.set_pixel_data(stored.astype(np.uint16), "MONOCHROME1", 16)
        file.SOPClassUID = pydicom.uid.PositronEmissionTomographyImageStorage
        file.RescaleSlope, file.RescaleIntercept = f"{1 / (plane + 1):.12f}", -5
        file.PixelSpacing, file.Units, file.SeriesInstanceUID = [3, 2], "BQML", "1.2.3"
        file.ImageOrientationPatient = [-1 if mirrored else 1, 0, 0, 0, 1, 0]
        file.ImagePositionPatient = [-2 if mirrored else -10, -20, 30 + 4 * plane]
        file.update(tags)
        file.save_as(folder / f"slice {9 - plane}", enforce_file_format=True)
    return folder


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_nifti_in_any_orientation_reads_the_same(tmp_path, axes):
    for flips in itertools.product([1, -1], repeat=3):
        file = nib.Nifti1Image(VOLUME.T.astype(">i2"), AFFINE)
        nib.save(file.as_reoriented(np.column_stack([axes, flips])), tmp_path / "a.nii")
        image = read_image(tmp_path / "a.nii")
        np.testing.assert_array_equal(image.values, VOLUME)
        np.testing.assert_allclose(image.affine, AFFINE)


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_dicom_series_is_sorted_rescaled_and_placed(tmp_path, mirrored):
    (tmp_path / "notes.txt").write_text("not an image")
    image = read_image(save_dicom(tmp_path, mirrored=mirrored))
    np.testing.assert_allclose(image.values, VOLUME, atol=1e-9)
    np.testing.assert_allclose(image.affine, AFFINE)
    assert (image.unit, image.voxel_size) == ("Bq/mL", (4, 3, 2))
    np.testing.assert_allclose(read_image(tmp_path / "slice 8").values, VOLUME[1])


def test_enhanced_dicom_keeps_its_geometry_in_functional_groups(tmp_path):
    def group(**sequences):
        outer = pydicom.Dataset()
        for name, tags in sequences.items():
            setattr(outer, f"{name}Sequence", [pydicom.Dataset()])
            getattr(outer, f"{name}Sequence")[0].update(tags)
        return outer

    file = pydicom.Dataset()
    file.set_pixel_data(2 * VOLUME.astype(np.uint16), "MONOCHROME2", 16)
    file.SOPClassUID = pydicom.uid.EnhancedPETImageStorage
    file.SharedFunctionalGroupsSequence = [
        group(
            PixelMeasures={"PixelSpacing": [3, 2]},
            PlaneOrientation={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
            PixelValueTransformation={"RescaleSlope": 0.5},
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        group(PlanePosition={"ImagePositionPatient": [-10, -20, z]}) for z in (30, 34, 38)
    ]
    file.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    image = read_image(tmp_path / "a.dcm")
    np.testing.assert_array_equal(image.values, VOLUME)
    np.testing.assert_allclose(image.affine, AFFINE)


@pytest.mark.parametrize(
    "tags, message",
    [
        ({"SeriesInstanceUID": "1.2.4"}, "2 series"),
        ({"ImagePositionPatient": [-10, -20, 92]}, "unevenly spaced"),
        ({"ImagePositionPatient": [-10, -20, 34]}, "one position"),
        ({"PixelSpacing": None}, "no PixelSpacing"),
    ],
)
def test_a_folder_that_is_not_one_volume_is_refused(tmp_path, tags, message):
    save_dicom(save_dicom(tmp_path), planes=[2], **tags)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path)


def test_pictures_and_arrays_are_taken_as_they_are(tmp_path):
    plane = VOLUME[1]
    PIL.Image.fromarray(plane.astype(np.uint16) * 1000).save(tmp_path / "deep.png")
    PIL.Image.fromarray(plane.astype(np.uint8)).convert("RGBA").save(tmp_path / "grey.png")
    np.save(tmp_path / "a.npy", plane)
    for name, scale in (("deep.png", 1000), ("grey.png", 1), ("a.npy", 1)):
        np.testing.assert_array_equal(read_on_grid(tmp_path / name, Grid((4, 5))), plane * scale)
    with pytest.raises(InputError, match="a.npy: it is 4 x 5 and the grid is 5 x 4"):
        read_on_grid(tmp_path / "a.npy", Grid((5, 4)))
    PIL.Image.new("RGB", (4, 4), "red").save(tmp_path / "red.png")
    with pytest.raises(InputError, match="colour"):
        read_image(tmp_path / "red.png")


@pytest.mark.parametrize("shape", [(7, 5), (1, 7, 5), (3, 7, 5)])
@pytest.mark.parametrize("oblique", [False, True])
def test_a_written_image_comes_back_exactly(tmp_path, shape, oblique):
    rng = np.random.default_rng(0)
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(2, 0.3, 1), [101.1, -52.7, 913.3])
    grid = Grid(shape, 1.7, 2.03125)
    grid = Grid(shape, 1.7, 2.03125, turn @ grid.affine) if oblique else grid
    values = rng.random(shape)
    write_nifti(tmp_path / "a.nii.gz", values, grid)
    np.testing.assert_array_equal(read_on_grid(tmp_path / "a.nii.gz", grid), values)


def test_a_viewer_sees_columns_grow_left_and_rows_back(tmp_path):
    write_nifti(tmp_path / "a.nii", VOLUME, Grid(VOLUME.shape, 2.0, 4.0))
    file = nib.load(tmp_path / "a.nii")
    assert nib.aff2axcodes(file.get_sform()) == nib.aff2axcodes(file.get_qform()) == tuple("LPS")
    np.testing.assert_array_equal(file.get_fdata(), VOLUME.T)


@pytest.mark.parametrize("step", [0.7, 3.0])
def test_resampling_goes_through_world_coordinates(tmp_path, step):
    def ramp(affine, shape):
        return nib.affines.apply_affine(affine, np.indices(shape).T).T.transpose(1, 2, 3, 0) @ [
            1,
            10,
            100,
        ]

    affine = nib.affines.from_matvec(step * nib.eulerangles.euler2mat(0.2), [-14, -19, -15])
    nib.save(nib.Nifti1Image(ramp(affine, (45, 45, 45)), affine), tmp_path / "a.nii")
    grid = Grid((2, 4, 5), 2.0, 3.0)
    values = read_on_grid(tmp_path / "a.nii", grid)
    np.testing.assert_allclose(values, ramp(grid.affine, (5, 4, 2)).T, atol=1e-3)


def test_labels_are_never_blended(tmp_path):
    write_nifti(tmp_path / "a.nii", 10 * VOLUME[0], Grid((4, 5), 2.0))
    labels = read_on_grid(tmp_path / "a.nii", Grid((10, 10), 1.0), labels=True)
    expected = np.pad(np.kron(10 * VOLUME[0], np.ones((2, 2), int)), [(1, 1), (0, 0)])
    np.testing.assert_array_equal(labels, expected, strict=True)


@pytest.mark.parametrize(
    "values, affine, message",
    [
        (VOLUME.T, AFFINE, "does not overlap"),
        (VOLUME.T, np.eye(4), "identity"),
        (VOLUME.T / 7, AFFINE, "whole numbers"),
        (np.arange(40).reshape(2, 2, 2, 5) % 3, AFFINE, "series of volumes"),
    ],
)
def test_images_that_cannot_be_placed_are_refused(tmp_path, values, affine, message):
    nib.save(nib.Nifti1Image(values.astype(float), affine), tmp_path / "a.nii")
    with pytest.raises(InputError, match=f"a.nii: .*{message}"):
        read_on_grid(tmp_path / "a.nii", Grid((3, 4, 5), 2.0), labels=True)


def test_nan_and_poor_cover_are_warned_of(tmp_path):
    write_nifti(tmp_path / "a.nii", np.array([[1, np.nan], [3, 4]]), Grid((2, 2)))
    with pytest.warns(InputWarning) as caught:
        assert read_on_grid(tmp_path / "a.nii", Grid((4, 4))).sum() == 8
    assert "NaN" in str(caught[0].message) and "only 25%" in str(caught[1].message)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.png", "slice 9"])
def test_truncated_images_are_refused(tmp_path, name):
    noise = np.random.default_rng(0).integers(0, 255, (30, 30), np.uint8)
    write_nifti(tmp_path / "a.nii", noise, Grid((30, 30)))
    write_nifti(tmp_path / "a.nii.gz", noise, Grid((30, 30)))
    PIL.Image.fromarray(noise).save(tmp_path / "a.png")
    path = save_dicom(tmp_path) / name
    path.write_bytes(path.read_bytes()[:-35])
    with pytest.raises(InputError, match=f"{name}: it is truncated"):
        read_image(path)
