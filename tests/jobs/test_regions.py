import numpy as np
import pandas as pd
import pytest

from tests.synthetic_runs import normal_draws, store
from torchpet.errors import InputError, InputWarning
from torchpet.io.images import write_nifti
from torchpet.jobs.regions import regions

pytestmark = pytest.mark.filterwarnings("ignore:The run did not know these labels")

LABELS = np.zeros((2, 4, 6), int)
LABELS[0, :, :4], LABELS[1, :2, :2], LABELS[1, 2:] = 1, 7, 300


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Region 1 has independent pixels. Those of 7 move as one, and those of 300 are twice them."""
    draws = normal_draws((4, 1000, *LABELS.shape))
    common = draws[:, :, 0, 0, 5, None].copy()
    draws[:, :, LABELS == 7], draws[:, :, LABELS == 300] = common, 2 * common
    return store(tmp_path_factory.mktemp("run"), draws, prior_only=LABELS == 300)


def test_correlations_count(run):
    table = regions(run, LABELS, reference=7).set_index("label")
    mean, sd, samples = np.array([10, 10, 20]), np.array([1 / 4, 1, 2]), 4000
    assert table.index.tolist() == [1, 7, 300] and table["pixels"].tolist() == [16, 4, 12]
    assert np.all(abs(table["mean"] - mean) < 5 * sd / np.sqrt(samples))
    np.testing.assert_allclose(table["sd"], sd, rtol=5 / np.sqrt(2 * samples))
    np.testing.assert_allclose(table["hpdi_high"] - table["hpdi_low"], 3.92 * sd, rtol=0.08)
    np.testing.assert_allclose(table["mcse"], sd / np.sqrt(samples), rtol=0.2)
    np.testing.assert_allclose(table["total_sd"], table["sd"] * table["pixels"] * 2 * 2 * 3)
    np.testing.assert_allclose(table.loc[300, ["ratio", "ratio_sd"]].tolist(), [2, 0], atol=1e-6)
    assert table.loc[1, "ratio_sd"] == pytest.approx(np.hypot(0.1, 0.025), rel=0.12)
    assert [bool(words) for words in table["warning"]] == [False, False, True]


def test_several_labels_make_one_reference(run):
    table = regions(run, LABELS, reference=[7, 300])
    assert table["ratio"][1] == pytest.approx(16 / (4 + 2 * 12))


def test_files_in_and_out(run, tmp_path):
    write_nifti(tmp_path / "labels.nii.gz", LABELS, run.scan.grid)
    regions(run.folder, tmp_path / "labels.nii.gz", out=tmp_path / "new" / "uptake.csv")
    table = pd.read_csv(tmp_path / "new" / "uptake.csv")
    assert list(table)[:5] == ["label", "mean", "sd", "hpdi_low", "hpdi_high"]
    np.testing.assert_allclose(table["mean"], regions(run, LABELS)["mean"])


def test_an_unconverged_run_says_so_in_every_row(tmp_path):
    run = store(tmp_path, normal_draws((2, 3, *LABELS.shape)))
    with pytest.warns(InputWarning, match="NOT CONVERGED"):
        regions(run, LABELS, out=tmp_path / "uptake.csv")
    assert (tmp_path / "uptake.csv").read_text().count("NOT CONVERGED") == 3


@pytest.mark.parametrize(
    ("labels", "reference", "words"),
    [
        (LABELS[0], None, "shape"),
        (LABELS / 2, None, "fractions"),
        (LABELS * np.nan, None, "finite"),
        (LABELS * 0, None, "no pixel"),
        (LABELS, 2, "Choose from 1, 7, 300"),
    ],
)
def test_bad_labels_are_refused(run, tmp_path, labels, reference, words):
    with pytest.raises(InputError, match=words):
        regions(run, labels, reference=reference, out=tmp_path / "uptake.csv")
    assert not any(tmp_path.iterdir())


def test_a_folder_is_no_place_for_the_table(run, tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        regions(run, LABELS, out=tmp_path)
