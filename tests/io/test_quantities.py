"""Bq/mL and SUV: against closed forms, and against series with a known SUV."""

import json
import math
import tarfile

import nibabel
import numpy as np
import pydicom
import pytest

import torchpet as tp
from tests.event_lists import arrays, read
from tests.io.test_vendor_lists import save_mmr, save_norm
from tests.io.vendor_lists import COARSE, decoded
from tests.scan_files import ANGLES, POSITIONS
from tests.synthetic_runs import normal_draws, store
from torchpet.io.images import read_image
from torchpet.io.images.dicom import read_dicom
from torchpet.io.scans.exams import exam_of
from torchpet.io.scans.lists.acquisitions import with_options
from torchpet.io.scans.lists.mmr import decode_mmr
from torchpet.io.scans.options import Options
from torchpet.jobs.identity import scan_digest
from torchpet.physics.list_checks import omission_notes
from torchpet.scan.exam import Exam

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")
DOSE = {"dose": 400, "injection_time": -6586.2, "weight": 80}  # 200 MBq are left: 2500 Bq/g


@pytest.fixture
def held(tmp_path):
    found = arrays(tmp_path)
    time = np.linspace(0, 600, len(found["pairs"]))
    unstated = dict.fromkeys(("activity_unit", "branching_ratio"))
    return found | unstated | {"time": time, "duration": 600, "half_life": 6586.2}


@pytest.mark.parametrize("binned", [False, True])
def test_a_lists_factors_follow_the_quantity(tmp_path, held, binned):
    plain = read(tmp_path, held, binned=binned)
    per_bq_ml = 600 * 0.9686 / 1000  # annihilations in a mm³
    lean = 9270 * 80 / (8780 + 244 * 80 / 1.7**2)
    for options, unit, scale in (
        ({"quantity": "concentration"}, "Bq/mL", per_bq_ml),
        ({"quantity": "concentration", "branching_ratio": 0.5}, "Bq/mL", 0.3),
        ({"quantity": "suv", **DOSE}, "SUV", 2500 * per_bq_ml),
        ({"quantity": "sul", "height": 170, "sex": "f", **DOSE}, "SUL", 2e5 / lean * per_bq_ml),
    ):
        scan = read(tmp_path, held, binned=binned, **options)
        assert scan.activity_unit == unit
        np.testing.assert_allclose(scan.factors, scale * plain.factors, rtol=1e-5)
        np.testing.assert_allclose(scan.truth, plain.truth / scale, rtol=1e-5)


def test_a_written_scan_keeps_its_exam_and_can_change_its_quantity(tmp_path, held):
    scan = read(tmp_path, held, quantity="suv", **DOSE)
    tp.write_scan(scan, tmp_path / "scan.npz")
    assert tp.read_scan(tmp_path / "scan.npz").exam == scan.exam
    assert scan_digest(scan) == scan_digest(scan.with_bins(exam=None))
    for options, scale in (({"quantity": "concentration"}, 1 / 2500), ({"weight": 40}, 2)):
        other = tp.read_scan(tmp_path / "scan.npz", **options)
        np.testing.assert_allclose(other.sensitivity, scale * scan.sensitivity)


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({}, {"dose": None}, "SUV needs the dose"),
        ({}, {"quantity": "sul"}, "needs the height and the sex"),
        ({}, {"dose": 3.7e8}, "dose of 3.7e.08 MBq cannot"),
        ({}, {"dose": 0.4}, "0.4 MBq for a weight of 80"),
        ({}, {"weight": 80000}, "weight of 80000"),
        ({}, {"height": 1.8}, "height of 1.8"),
        ({}, {"height": 70}, "height of 70"),
        ({}, {"injection_time": 3600}, "after its end"),
        ({}, {"injection_time": -103000}, "half-lives"),
        ({}, {"isotope": "Tc-99m"}, "not one of"),
        ({"half_life": None}, {}, "data.isotope"),
        ({"half_life": 9000}, {}, "data.branching_ratio"),
        ({"branching_ratio": 97}, {}, "branching_ratio must"),
        ({"crystal_area": None}, {}, "torchpet calibrate"),
        ({"time": None, "duration": None}, {}, "duration"),
    ],
)
def test_refusals_come_before_the_events(tmp_path, held, monkeypatch, keys, options, cause):
    monkeypatch.setattr("torchpet.io.scans.lists.event_columns.EventColumns.pieces", None)
    with pytest.raises(tp.InputError, match=cause):
        read(tmp_path, held | keys, **{"quantity": "suv"} | DOSE | options)


def test_a_uniform_disc_gives_a_sinograms_calibration(tmp_path, command, capsys):
    radius = 0.7 * POSITIONS.max()
    chords = 2 * np.sqrt((radius**2 - POSITIONS**2).clip(0)) * np.ones((len(ANGLES), 1))
    path = tmp_path / "disc.npz"
    np.savez(path, counts=np.rint(0.02 * 5000 * chords), angles=ANGLES, bin_positions=POSITIONS)
    with pytest.raises(tp.InputError, match="needs a calibration"):
        tp.read_scan(path, quantity="concentration")
    found = tp.calibrate(path, 5000)
    assert found == pytest.approx(0.02, rel=0.02)
    command(f"calibrate --concentration 5000 data.path={path}")
    scan = tp.read_scan(path, calibration=0.02, quantity="suv", isotope="18F", **DOSE)
    np.testing.assert_allclose(scan.factors, 0.02 * 2500, rtol=1e-3)


def test_the_mmr_needs_a_calibration_which_serves_any_isotope(tmp_path):
    path = save_mmr(tmp_path, **{"isotope branching factor": 0.9})
    with pytest.raises(tp.InputError, match="its format has none"):
        tp.read_scan(path, quantity="concentration")
    options = Options(quantity="concentration", calibration=3, **COARSE)
    acquisition = with_options(decode_mmr(path, options), options)
    assert (acquisition.calibration, acquisition.activity_unit) == (3 * 0.9, "Bq/mL")
    assert any("no dead time" in note for note in omission_notes(acquisition, True))


def test_the_mmrs_dead_time_is_that_of_the_frames_singles(tmp_path):
    path, values = save_mmr(tmp_path), save_norm(tmp_path).astype("<f4")
    values[319_508 // 4 :][:128] = np.repeat([-1.1e-6, 5e-8], 64)
    values.tofile(norm := tmp_path / "norm.n")
    plain = decoded(decode_mmr, path, norm=norm)
    words, buckets = np.fromfile(tmp_path / "scan.l", "<u4"), np.arange(224)
    words = words[words >> 29 != 0b101]
    early, late = (0xA0000000 + (buckets << 19) + k * (5000 + 50 * buckets) for k in (1, 3))
    words = np.concatenate([words[:1], early, words[1:], late])
    words.astype("<u4").tofile(tmp_path / "scan.l")
    x = 4 * (5000 + 50 * (plain.pairs // 504 // 8 * 28 + plain.pairs % 504 // 18))
    for time, k in ((None, 2), ([1, 1.05], 1), ([1.04, 1.05], 2)):
        live = np.exp(-1.1e-6 * k * x / (1 + 5e-8 * k * x)) / (1 + 5e-8 * k * x)
        found = decoded(decode_mmr, path, norm=norm, time=time).scanner.factors(*plain.pairs.T)
        assert found == pytest.approx(plain.scanner.factors(*plain.pairs.T) * live.prod(1))


def test_petsirds_dead_time_is_averaged_over_the_frame(tmp_path):
    petsird = pytest.importorskip("petsird")
    from tests.io.test_petsird import petsird_parts, save_petsird

    info, blocks = petsird_parts(90)
    plain = tp.read_scan(save_petsird(tmp_path, info, blocks), **COARSE)

    def table(one, other):
        rows = np.empty(1, object)
        rows[0] = [[0.5] * (m + 1 if one == other else 8) for m in range(8)]
        return rows

    for start, stop, live in ((0, 1000, 0.6), (1000, 3000, 0.9)):
        fractions = petsird.AliveTimeFractions(
            singles_alive_time_fractions=[np.full(n, live, np.float32) for n in (64, 128)],
            module_pair_alive_time_fractions=[[table(0, 0)], [table(1, 0), table(1, 1)]],
        )
        block = petsird.DeadTimeTimeBlock(
            time_interval=petsird.TimeInterval(start=start, stop=stop),
            alive_time_fractions=fractions,
        )
        blocks.append(petsird.TimeBlock.DeadTimeTimeBlock(block))
    scan = tp.read_scan(save_petsird(tmp_path, info, blocks), **COARSE)
    np.testing.assert_allclose(scan.factors, 0.5 * 0.8**2 * plain.factors, rtol=1e-6)
    np.testing.assert_allclose(scan.sensitivity, 0.5 * 0.8**2 * plain.sensitivity, rtol=1e-4)
    assert "DTIM" in scan.exam.corrections and "DTIM" not in plain.exam.corrections


def test_a_sidecar_with_its_participant_and_a_mislabelled_dose(tmp_path):
    (folder := tmp_path / "sub-01" / "pet").mkdir(parents=True)
    rows = "participant_id\tweight\tsex\nsub-010\t50\tM\nsub-01\t75\tfemale\n"
    (tmp_path / "participants.tsv").write_text(rows)
    keys = {"TracerRadionuclide": "11C", "ScanStart": 30, "InjectionStart": -10}
    keys |= {"InjectedRadioactivity": 10, "InjectedRadioactivityUnits": "mCi"}
    (path := folder / "sub-01_pet.json").write_text(json.dumps(keys))
    exam = exam_of(Options(exam=path), Exam())
    assert (exam.dose, exam.injection_time, exam.weight, exam.sex) == (370, -40, 75, "F")
    with pytest.raises(tp.InputError, match="half-life is 6586"):
        exam_of(Options(exam=path), Exam(half_life=6586))
    keys |= {"InjectedRadioactivity": 650_000, "InjectedRadioactivityUnits": "Bq"}
    for more, cause in (
        ({}, "0.65 MBq for a weight"),
        ({"RadionuclideTotalDose": 6.5e8}, "650 MBq"),
    ):
        path.write_text(json.dumps(keys | more))
        with pytest.raises(tp.InputError, match=cause):
            exam_of(Options(exam=path), Exam())
        assert exam_of(Options(exam=path, dose=650), Exam()).dose == 650


def test_an_export_gives_a_viewer_the_suv(tmp_path, held):
    exam = read(tmp_path, held, quantity="concentration", time=[100, 400], **DOSE).exam
    (tmp_path / "run").mkdir()
    scan = {"exam": exam, "activity_unit": "Bq/mL"}
    run = tp.load(store(tmp_path / "run", normal_draws((2, 8, 3, 4, 5)), scan=scan).folder)
    folder = tp.export(run, tmp_path / "out")["mean"]
    file = pydicom.dcmread(folder / "0001.dcm")
    tracer = file.RadiopharmaceuticalInformationSequence[0]
    assert (file.Units, file.DecayCorrection, file.PatientWeight) == ("BQML", "START", 80)
    assert (tracer.RadionuclideTotalDose, file.ActualFrameDuration) == (4e8, 300_000)
    assert {"DECY", "RAN"} <= set(file.CorrectedImage) <= {"DECY", "RAN", "NORM"}
    assert file.DecayFactor == pytest.approx(2 ** (250 / 6586.2), rel=1e-4)
    suv = tp.read_on_grid(folder, run.scan.grid, quantity="suv")
    np.testing.assert_allclose(suv, run.mean / 2500, rtol=1e-3)

    assert b"Bq/mL" in nibabel.load(run.folder / "maps/sd.nii.gz").header["descrip"].item()
    assert read_image(run.folder / "maps/ess.nii.gz").unit == "draws"
    table = tp.regions(run, np.ones((3, 4, 5)))
    assert (table["unit"][0], table["total_unit"][0]) == ("Bq/mL", "Bq/mL × mm³")


def test_the_reference_objects_of_suv(tmp_path, shared):
    with tarfile.open(shared / "data" / "suv-dro" / "DRO.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert len(folders := sorted(tmp_path.glob("DRO/*/PT"))) == 17
    for folder in folders:
        exam = exam_of(Options(exam=folder), Exam())
        assert math.isclose(exam.dose, 368.08) and exam.weight == 70, folder
        assert exam.injection_time == pytest.approx(-3600, abs=1), folder
        image = read_dicom(folder, "suv")
        found = np.percentile(image.values[image.values > 0], [0, 50, 100])
        # The series in cm²/mL is stored with two decimals, which are steps of 0.04 in SUV.
        assert found == pytest.approx([0.2, 1, 4], abs=max(image.step, 0.005)), folder
