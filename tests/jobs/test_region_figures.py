"""Groups, the figures of lesions and each region's verdict, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.synthetic_runs import normal_draws, store, store_labelled
from torchpet import Anatomy, InputError, InputWarning, compare, regions
from torchpet.app.main import execute
from torchpet.grid import Grid
from torchpet.io.label_groups import read_groups
from torchpet.io.runs.finished import read_labels
from torchpet.io.runs.label_files import write_labels
from torchpet.jobs.anatomy import labels_of
from torchpet.jobs.identity import model_settings

SHAPE, VOXEL = (4, 6, 6), 0.012  # mL
LABELS = np.zeros(SHAPE, int)
LABELS[1:3, 1:3, 1:5], LABELS[1:3, 3, 1:3], LABELS[1, 4, 1:5] = 1, 4, 9
NAMES = {1: "Left, front", 4: "right", 9: "pons"}
DRAWS = np.random.default_rng(0).gamma(3, 2, (4, 150, *SHAPE)).astype(np.float32)
MEANS = np.stack([DRAWS[:, :, k == LABELS].mean(-1) for k in (1, 4, 9)], -1)
quiet = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")


def stored(folder, draws=DRAWS, means=MEANS, labels=LABELS, **others):
    return store_labelled(folder, labels, means, shape=draws.shape[2:], draws=draws, **others)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("run"), names=NAMES, outside={7: 1})


def assert_summarises(row, figure, draws):
    ordered = np.sort(draws, axis=None)
    span = int(0.95 * len(ordered))
    width = np.min(ordered[span:] - ordered[:-span])
    found = row[figure], row[f"{figure}_sd"], row[f"{figure}_hpdi_high"] - row[f"{figure}_hpdi_low"]
    np.testing.assert_allclose(found, [draws.mean(), draws.std(ddof=1), width], 2e-3, 1e-7)


@pytest.mark.parametrize("threshold", ["41%", 7.5, "7.5"])
def test_whole_voxels_give_the_usual_figures(run, threshold):
    table = regions(run, groups={"both": [1, "Right"]}, mtv_threshold=threshold)
    for row, labels in ((0, [1]), (3, [9]), (4, [1, 4])):
        voxels = DRAWS[:, :, np.isin(LABELS, labels)].astype(float)
        largest = voxels.max(-1)
        hot = voxels >= (0.41 * largest[..., None] if threshold == "41%" else 7.5)
        assert_summarises(table.loc[row], "max", largest)
        assert_summarises(table.loc[row], "volume", np.full(600, voxels.shape[-1] * VOXEL))
        assert_summarises(table.loc[row], "mtv", hot.sum(-1) * VOXEL)
        assert_summarises(table.loc[row], "tlg", (hot * voxels).sum(-1) * VOXEL)
    assert list(table)[14:16] == ["warning", "peak"] and list(table)[20:24] == [
        *("name", "unit", "total_unit", "max")
    ]
    last = table.iloc[-1]
    assert pd.isna(last["label"]) and (last["name"], last["members"]) == ("both", "1 4")
    assert (last["volume_unit"], last["tlg_unit"]) == ("mL", "kBq/mL × mL")


@quiet
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("neighbour", [0, 2])
def test_cut_pixels_count_with_the_tumours_own_activity(tmp_path, seed, neighbour):
    """A flat tumour, a few pixels wide, that touches an organ ten times as hot."""
    random = np.random.default_rng(seed)
    y, x = np.indices((64, 64))
    radius, (row, column) = random.uniform(4, 8), random.uniform(30, 34, 2)
    tumour = np.hypot(y - row, x - column) < radius
    organ = ~tumour & (x >= 32)
    fine = np.select([tumour, organ], [8, 80], 1)
    draws = np.tile(fine.reshape(16, 4, 16, 4).mean((1, 3), np.float32), (2, 4, 1, 1))
    means = np.tile(np.float32([8, 80][: 1 + bool(neighbour)]), (2, 4, 1))
    run = stored(tmp_path, draws, means, tumour + neighbour * organ)
    area = tumour.sum() * 0.25 / 100
    found = regions(run, mtv_threshold="90%").loc[0]
    np.testing.assert_allclose(found[["max", "mtv", "tlg"]].tolist(), [8, area, 8 * area], 1e-5)
    assert found["volume_unit"] == "cm²" and regions(run, mtv_threshold=8.1)["mtv"][0] == 0


@quiet
def test_smooth_uptake_has_the_fine_grids_metabolic_volume(tmp_path):
    squares = ((np.indices((48, 48, 48)) - np.reshape([22, 25, 21.5], (3, 1, 1, 1))) ** 2).sum(0)
    fine, tumour = 1 + 9 * np.exp(-squares / 2 / 8**2), squares < 12**2
    draws = np.tile(fine.reshape(12, 4, 12, 4, 12, 4).mean((1, 3, 5), np.float32), (2, 4, 1, 1, 1))
    run = stored(tmp_path, draws, np.full((2, 4, 1), fine[tumour].mean(), np.float32), tumour)
    for threshold in (3.0, 6.0):
        hot, found = tumour & (fine >= threshold), regions(run, mtv_threshold=threshold).loc[0]
        expected = np.array([hot.sum(), fine[hot].sum()]) * VOXEL / 64
        np.testing.assert_allclose(found[["mtv", "tlg"]].tolist(), expected, 0.1)


def test_groups_are_weighted_by_each_draws_volumes(run):
    volumes = np.random.default_rng(1).uniform(20, 200, MEANS.shape)
    moved = replace(run, unknowns={"region_mean": MEANS, "region_total": MEANS * volumes})
    table = regions(moved, groups=["rest=right,9,7"], reference=["left, FRONT", 9])
    rest, reference = (np.average(MEANS[..., k], -1, volumes[..., k]) for k in ([1, 2], [0, 2]))
    assert_summarises(table.iloc[-1], "ratio", rest / reference)
    assert_summarises(table.iloc[-1], "total", (MEANS * volumes)[..., 1:].sum(-1))
    assert_summarises(table.iloc[-1], "volume", volumes[..., 1:].sum(-1) / 1000)
    assert "outside the grid" in table["warning"].iloc[-1]
    own = regions(moved, groups={"rest": {4, 9}}, reference="rest").iloc[-1]
    assert own["ratio"] == pytest.approx(1) and own["converged"] and not own["warning"]


@quiet
def test_labels_that_the_run_did_not_know_have_groups_too(tmp_path):
    row = regions(store(tmp_path, DRAWS), LABELS, groups={"all": [1, 4, 9]}).iloc[-1]
    assert row["mean"] == pytest.approx(DRAWS[:, :, LABELS > 0].mean(), 1e-5)
    assert_summarises(row, "max", DRAWS[:, :, LABELS > 0].max(-1))


def test_each_region_has_its_own_verdict(tmp_path):
    apart = np.arange(4, dtype=np.float32)[:, None]
    draws, means = DRAWS.copy(), MEANS.copy()
    draws[:, :, 0, 0, 0] += 50 * apart
    with pytest.warns(InputWarning, match="the regions' own means have converged"):
        table = regions(stored(tmp_path / "a", draws))
    assert table["converged"].all() and not table["warning"].str.contains("NOT CONV").any()
    assert table["warning"].str.contains("the run as a whole").all()

    means[..., 1] += 5 * apart
    draws[:, :, 1, 1, 1] += 50 * apart
    run = stored(tmp_path / "b", draws, means)
    with pytest.warns(InputWarning, match="^NOT CONVERGED: 1 of the 3"):
        table = regions(run)
    assert not run.converged and table["converged"].tolist() == [True, False, True]
    assert table["warning"].str.contains("NOT CONV").tolist() == [False, True, False]
    assert "need more draws" in table["warning"][0] and "max" in table["warning"][0]
    with pytest.warns(InputWarning):
        assert not regions(run, reference=4)["converged"].any()
        assert compare(run, run, figure="max")["converged"].tolist() == [False, False, True]


@quiet
def test_any_figure_is_compared(run, tmp_path, capsys):
    after = stored(tmp_path, DRAWS / 2, MEANS / 2, outside={7: 1})
    given = {"groups": {"both": [1, 4]}, "mtv_threshold": "50%"}
    before = regions(run, **given)
    for figure in ("mean", "total", "peak", "max", "volume", "mtv", "tlg"):
        table = compare(run, after, figure=figure, threshold=0.3, **given)
        factor = 1 if figure in ("volume", "mtv") else 0.5
        np.testing.assert_allclose(table["mean_a"], before[figure], 1e-5)
        np.testing.assert_allclose(table["mean_b"], factor * before[figure], 1e-5)
    largest = DRAWS[:, :, LABELS == 1].max(-1).ravel()
    falls = np.mean(largest[:, None] / 2 < 0.7 * largest)
    found = compare(run, after, figure="max", threshold=0.3)["p_decrease"][0]
    assert found == pytest.approx(falls, abs=5 * np.sqrt(falls * (1 - falls) / 8000))
    table = compare(run, after, figure="max", reference="pons")
    assert table["mean_b"][0] == pytest.approx(np.mean(largest / MEANS[..., 2].ravel()), 1e-5)
    vanished = compare(run, after, figure="mtv", mtv_threshold=DRAWS.max() / 1.99)
    assert not vanished["mean_b"].any() and not vanished["p_increase"].any()

    flags = ["--groups", "both=1,right", "--reference", "pons", "--mtv-threshold", "50%"]
    assert execute(["compare", str(run.folder), str(tmp_path), "--figure", "tlg", *flags]) == 0
    assert execute(["regions", str(run.folder), *flags]) == 0
    said = capsys.readouterr().out
    assert "both" in said and "50% of max" in said and "<NA>" not in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        'é,8,"Left, front"\r\nb,3,\r\n',
        "sep=;\ngroup;labels;\n# note\né;8;Left, front\n;;\nb;3;\n",
        "Name\tLabel\né\t8\nb\t3\né\tLeft, front\n",
    ],
)
def test_a_file_of_groups_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "a=b.csv").write_bytes(text.encode(encoding))
    assert read_groups(str(tmp_path / "a=b.csv")) == {"é": ["8", "Left, front"], "b": ["3"]}


def test_a_run_keeps_its_groups_apart_from_its_posterior(tmp_path):
    grid = Grid(SHAPE, 2.0, 3.0)
    plain, grouped = (Anatomy(LABELS, names=NAMES, groups=g) for g in (None, {"a": ["pons", 1]}))
    write_labels(tmp_path, labels_of(grouped, grid), grid)
    assert read_labels(tmp_path, grid).groups == {"a": [1, 9]}
    assert model_settings({"anatomy": plain.settings}) == model_settings(
        {"anatomy": grouped.settings}
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"groups": {"a": [1, 2]}}, "group 'a', 2 is not a label"),
        ({"groups": {"a": [1.5]}}, "1.5 is not a label"),
        ({"groups": {"a": []}}, "no labels"),
        ({"groups": {5: [1]}}, "needs a name"),
        ({"groups": {"Pons": [1]}}, "name of label 9"),
        ({"groups": [1, 4]}, "Groups are a file"),
        ({"groups": "missing.csv"}, "missing.csv"),
        ({"reference": "pon"}, "Did you mean 'pons'"),
        ({"reference": "1,4"}, "each label by itself"),
        *(({"mtv_threshold": x}, "such as 40%") for x in ("140%", "high", 0, np.nan, None)),
    ],
)
def test_bad_requests_are_refused(run, given, words):
    with pytest.raises(InputError, match=words):
        regions(run, **given)


def test_doubtful_comparisons_and_thresholds_are_named(run, tmp_path):
    with pytest.raises(InputError, match="Choose from mean"):
        compare(run, run, figure="suv")
    with pytest.raises(InputError, match="takes no reference"):
        compare(run, run, figure="mtv", reference=1)
    plane = store_labelled(
        tmp_path, LABELS[1], normal_draws((2, 4, 3)), shape=(6, 6), outside={7: 1}
    )
    with pytest.raises(InputError, match="a plane"):
        compare(run, plane, figure="volume")
    for threshold in (0.4, 400):
        with pytest.warns(InputWarning, match="as in 40%"):
            regions(run, mtv_threshold=threshold)
