import shutil
import subprocess

import nibabel as nib
import numpy as np
import pydicom
import pytest

import torchpet
from tests.io.test_images import save_dicom
from tests.synthetic_runs import normal_draws, store
from torchpet import Grid, InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*converge")
SHAPE = (3, 4, 5)
TURN = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2, 0.1), [6, 15, 34])
GRID = Grid(SHAPE, 2.0, 3.0, TURN @ np.diag([2.0, -2, 3, 1]))  # left-handed, as STIR's are
PATIENT = {
    "SpecificCharacterSet": "ISO_IR 100",
    "PatientName": "Müller^Zoë",
    "PatientID": "7",
    "StudyInstanceUID": "1.2.5",
    "FrameOfReferenceUID": "1.2.6",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    draws = normal_draws((2, 8, *SHAPE)) * np.arange(60, dtype=np.float32).reshape(SHAPE)
    return store(tmp_path_factory.mktemp("run"), draws, scan={"grid": GRID})


def test_the_series_have_the_maps_values_and_places(run, tmp_path):
    for name, folder in torchpet.export(run, tmp_path).items():
        expected = 1000 * run.maps[name]
        found = torchpet.read_on_grid(folder, GRID)
        np.testing.assert_allclose(found, expected, atol=expected.max() / 6e4)
        file = pydicom.dcmread(folder / "0001.dcm")
        assert file.Units == "BQML" and "RESEARCH" in file.SeriesDescription
    with pytest.raises(InputError, match="mean exists"):
        torchpet.export(run, tmp_path)


def test_another_library_reads_them_back(run, tmp_path):
    itk = pytest.importorskip("SimpleITK")
    folder = torchpet.export(run, tmp_path)["mean"]
    image = itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    for index in np.ndindex(SHAPE):
        place = (GRID.affine @ [*index[::-1], 1])[:3] * [-1, -1, 1]
        found = image.TransformPhysicalPointToContinuousIndex(place.tolist())
        np.testing.assert_allclose(found, np.rint(found), atol=1e-3)
        assert image[[round(x) for x in found]] == pytest.approx(1000 * run.mean[index], abs=12)


def test_only_the_named_series_gives_a_patient(run, tmp_path, command):
    ct = tmp_path / "ct"
    ct.mkdir()
    with pytest.raises(InputError, match="no StudyInstanceUID"):
        torchpet.export(run, tmp_path / "a", like=save_dicom(ct))
    command(f"export {run.folder} --out {tmp_path / 'a'} --like {save_dicom(ct, **PATIENT)}")
    file = pydicom.dcmread(tmp_path / "a" / "sd" / "0002.dcm")
    assert all(file.get(name) == PATIENT[name] for name in list(PATIENT)[1:])
    save_dicom(ct, **PATIENT, ImagePositionPatient=[0, 0, 900])
    with pytest.warns(InputWarning, match="mm outside"):
        torchpet.export(run, tmp_path / "b", like=ct)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
@pytest.mark.parametrize("named", [False, True])
def test_the_files_are_valid(run, tmp_path, named):
    like = save_dicom(tmp_path, **PATIENT) if named else None
    for folder in torchpet.export(run, tmp_path / "out", like=like).values():
        said = subprocess.run(["dciodvfy", folder / "0001.dcm"], capture_output=True).stderr
        assert b"PETImage" in said and b"Error" not in said, said


def test_a_nifti_file_is_not_called_damaged_dicom(run, tmp_path):
    with pytest.raises(InputError, match="is NIfTI"):
        torchpet.export(run, tmp_path, like=run.folder / "maps" / "mean.nii.gz")


def test_scatter_that_a_run_lacks_is_not_written(run, tmp_path):
    with pytest.raises(InputError, match="no estimate of scatter"):
        torchpet.export(run, tmp_path, scatter=True)
    assert not any(tmp_path.iterdir())
