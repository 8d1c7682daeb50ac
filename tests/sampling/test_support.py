"""Pixels outside a scan's support are 0 by definition: neither stored nor diagnosed."""

import numpy as np
import pytest

import torchpet as tp
from tests import synthetic_runs
from tests.synthetic_runs import normal_draws
from torchpet.analysis.draws import ArrayDraws, SupportedDraws
from torchpet.analysis.maps import diagnostics_of, embedded, summarize
from torchpet.sampling.monitor import Monitor
from torchpet.sampling.store import TRACED, DrawStore

SUPPORT = np.random.default_rng(0).random((3, 4, 5)) < 0.5


def stored(path, draws):
    store = DrawStore(path / "draws", len(draws), SUPPORT.shape, {"gain": ()}, SUPPORT)
    for images in draws.swapaxes(0, 1):
        gain = images.sum((1, 2, 3))
        store.append({"image": images, "gain": gain}, dict.fromkeys(TRACED, -gain))
    return store


def test_the_store_gives_back_whole_draws_and_their_maps(tmp_path, monkeypatch):
    monkeypatch.setattr("torchpet.analysis.draws._CHUNK_VALUES", 300)
    draws = (normal_draws((3, 20, *SUPPORT.shape)) * SUPPORT).astype(np.float32)
    store = stored(tmp_path, draws)
    assert store.slot_bytes == 4 * 3 * (SUPPORT.sum() + len(TRACED) + 1)
    np.testing.assert_array_equal(store.images(7), draws[:, 7])
    np.testing.assert_array_equal(store.pixels(3, 41), draws.reshape(3, 20, -1)[..., 3:41])
    np.testing.assert_array_equal(store.others()["gain"], -store.trace()["energy"])
    plain = summarize(ArrayDraws(draws))
    pooled = embedded(summarize(SupportedDraws(ArrayDraws(draws), SUPPORT)), SUPPORT, 60)
    for maps in (Monitor(store).look(100), pooled):
        for name, image in maps.items():
            outside = {"ess": 60, "rhat": 1}.get(name, 0)
            np.testing.assert_array_equal(image, np.where(SUPPORT, plain[name], outside))
    store.close()


def test_a_frozen_pixel_within_the_support_still_fails(tmp_path):
    draws = normal_draws((4, 200, *SUPPORT.shape)) * SUPPORT
    for frozen in (False, True):
        draws[(..., *np.argwhere(SUPPORT)[3])] *= not frozen
        store = stored(tmp_path, draws)
        monitor = Monitor(store)
        assert (monitor.glance()[2] > 1.05) == frozen
        assert (diagnostics_of(monitor.look(100), SUPPORT)[1].max() > 1.05) == frozen
        store.close()


def test_a_draw_with_activity_outside_is_not_cut_in_silence(tmp_path):
    store = stored(tmp_path, np.zeros((2, 0, *SUPPORT.shape)))
    draw = {"image": np.ones((2, *SUPPORT.shape)), "gain": np.ones(2)}
    with pytest.raises(ValueError, match="outside the support"):
        store.append(draw, dict.fromkeys(TRACED, np.ones(2)))
    store.close()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_results_merges_checks_and_regions_leave_the_air_out(tmp_path):
    support = np.hypot(*(np.indices((16, 16)) - 7.5)) < 6
    for seed in (0, 1):
        draws = normal_draws((4, 100, 16, 16), seed) * support
        synthetic_runs.store(tmp_path / str(seed), draws, facts={"seeds": [seed]}, support=support)
    tp.merge([tmp_path / "0", tmp_path / "1"], tmp_path / "both")
    run = tp.load(tmp_path / "both")
    assert run.converged and run.summary["ess_median"] == np.median(run.ess[support])
    np.testing.assert_array_equal(run.support, support)
    np.testing.assert_array_equal(run.rhat == 1, ~support)
    assert "taken for air" in (run.folder / "report.html").read_text(encoding="utf-8")

    checked = tp.check(run, 10.0 * support, out=tmp_path / "check")
    assert checked.findings.empty
    np.testing.assert_array_equal(np.isnan(checked.credible_level), ~support)
    spotted = 10.0 * support
    spotted[:2, :2] = 10
    assert tp.check(run, spotted).findings["kind"].tolist() == ["added"]

    with pytest.warns(tp.InputWarning, match="partial volume"):
        table = tp.regions(run, 2 - support)
    assert table["mean"][1] == 0 and np.isnan(table["ess"]).tolist() == [False, True]
    assert ["air" in words for words in table["warning"]] == [False, True]
