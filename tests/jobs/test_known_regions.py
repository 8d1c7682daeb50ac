"""Tables and plots of runs that knew their labels, from draws of a known distribution."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.synthetic_runs import normal_draws, store, store_labelled
from torchpet import InputError, InputWarning, compare, load, regions
from torchpet.app.main import execute
from torchpet.jobs.region_table import write_regions
from torchpet.reporting.outlines import outline_path, planes_to_show
from torchpet.reporting.report import write_report

LABELS = np.zeros((32, 32), int)
LABELS[4:12, 4:12], LABELS[20, 20], LABELS[24:, 8:14] = 1, 5, 9
MEANS = normal_draws((4, 500, 3)) + np.float32([0, 10, 30])
NAMES = {1: "=1+1", 5: "<b>é</b>"}
OTHER_COUNTS = {"counts": np.full((12, 20), 31)}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return load(store_labelled(folder, LABELS, MEANS, names=NAMES, outside={7: 1, 9: 0.25}).folder)


def test_the_table_has_each_structures_own_figures(run):
    write_regions(run)
    table = pd.read_csv(run.folder / "regions.csv", index_col="label")
    np.testing.assert_allclose(table["mean"], [10, 20, np.nan, 40], atol=0.1)
    np.testing.assert_allclose(table["pixels"], [4, 1 / 16, 0, 3])
    np.testing.assert_allclose(table["total"], table["mean"] * table["pixels"] * 4, rtol=1e-5)
    assert table["name"][[1, 5]].tolist() == ["'=1+1", "<b>é</b>"] and pd.isna(table["warning"][1])
    assert "outside the grid" in table["warning"][7] and "leave out 25%" in table["warning"][9]
    assert "\n7,,,," in (run.folder / "regions.csv").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
def test_its_own_labels_give_the_same_table(run):
    table = regions(run, reference=[1, 9])
    assert table["ratio"][0] == pytest.approx(70 / 160, rel=0.01)
    for labels in (LABELS, run.folder / "labels.nii.gz"):
        pd.testing.assert_frame_equal(regions(run, labels, reference=[1, 9]), table)
    with pytest.raises(InputError, match="7 lies outside"):
        regions(run, reference=7)


def test_other_labels_get_the_command_that_would_know_them(run, tmp_path):
    with pytest.warns(InputWarning, match="partial volume"):
        assert regions(run, LABELS[::4, ::4])["mean"].max() < 11
    plain = store(tmp_path, normal_draws((4, 99, 8, 8)), settings={"operator": {"fwhm": 4.5}})
    with pytest.raises(
        InputError, match=r"run data.path=\S+scan.npz operator.fwhm=4.5 anatomy.lab"
    ):
        regions(plain)


def test_a_wide_interval_is_called_the_priors(tmp_path):
    means = MEANS + np.float32([0, 12, 0]) * (MEANS - MEANS.mean((0, 1)))
    words = regions(store_labelled(tmp_path, LABELS, means))["warning"]
    assert not words[0] and "mostly the prior's" in words[1] and "reaches the grid's" in words[2]


@pytest.mark.parametrize(("shape", "size"), [((24, 24), 120.9 / 4), ((9, 24, 24), 1000 / 12)])
@pytest.mark.filterwarnings("ignore::torchpet.InputWarning")
def test_the_peak_is_found_draw_by_draw(tmp_path, shape, size):
    labels, draws = np.zeros(shape, int), np.ones((2, 4, *shape), np.float32)
    labels[..., :12, 1:], labels[..., 23, 0] = 1, 2
    plane = (4,) * (len(shape) - 2)
    draws[(0, slice(None), *plane, 8, 7)] = draws[(1, slice(None), *plane, 8, 16)] = 101
    run = store_labelled(tmp_path, labels, MEANS[:2, :4, :2], shape=shape, draws=draws)
    np.testing.assert_allclose(regions(run)["peak"], [1 + 100 / size, 1], rtol=0.01)
    assert "peak" not in regions(
        store(tmp_path / "p", draws, scan={"length_unit": "pixel"}), labels
    )


def test_shared_random_numbers_do_not_narrow_a_change(run, tmp_path, capsys):
    values = np.where(LABELS == 5, 7, LABELS).repeat(2, 0)
    values[30, 30] = 5
    means = np.concatenate([MEANS[..., :2], MEANS[..., 1:]], -1) + np.float32([3, 0, 0, -8])
    b = store_labelled(tmp_path, values, means, shape=(16, 8), scan=OTHER_COUNTS)
    table = compare(run, b, threshold=0.2).set_index("label")
    np.testing.assert_allclose(table["difference"], [3, 0, np.nan, -8], atol=1e-4)
    np.testing.assert_allclose(table["difference_sd"].dropna(), np.sqrt(2), rtol=0.07)
    assert table["ratio"][1] == pytest.approx(1.3, abs=0.02) and "In A" in table["warning"][7]
    assert table["p_increase"][1] == pytest.approx(norm.cdf(1 / np.hypot(1, 1.2)), abs=0.04)
    assert table["p_decrease"][9] == pytest.approx(0.5, abs=0.05)
    assert compare(run, b, reference=9)["ratio"][1] == pytest.approx(1.25, abs=0.02)
    assert execute(["compare", str(run.folder), str(b.folder), "--threshold", "0.2"]) == 0
    assert "calibration" in capsys.readouterr().out


def test_runs_that_cannot_be_compared_are_refused(run, tmp_path):
    for words, other in {
        "only .* has 7": store_labelled(tmp_path / "a", LABELS, MEANS),
        "kBq/mL .* SUV": store_labelled(
            tmp_path / "b", LABELS, MEANS, scan={"activity_unit": "SUV"}
        ),
        "knew no labels": store(tmp_path / "c", normal_draws((2, 4, 8, 8))),
    }.items():
        with pytest.raises(InputError, match=words):
            compare(run, other)


def test_the_report_shows_outlines_and_intervals(run):
    page = write_report(run).read_text(encoding="utf-8")
    assert page.count('class="interval"') == 3 and 'class="outline"' in page
    assert "<b>" not in page and "&lt;b&gt;é" in page
    strokes = re.findall("M[^M]+", outline_path(np.array([[0, 0, 0], [0, 4, 4]])))
    assert strokes == ["M1 1h2", "M1 2h2", "M1 1v1", "M3 1v1"]
    volume = np.zeros((9, 2, 2), int)
    volume[1, 0, 0], volume[7:, 0] = 1, 2
    assert list(planes_to_show(volume, volume.shape, 4)) == [1, 7]
