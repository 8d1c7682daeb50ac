"""The draws keep to their size on disk, and are read in pieces."""

import numpy as np
import pytest

import torchpet as tp
from tests.synthetic_runs import normal_draws
from torchpet.analysis.draws import ArrayDraws, PooledDraws, chain_by_chain
from torchpet.io.runs.migration import essential
from torchpet.jobs.machine import check_disk
from torchpet.sampling.phases import PHASES
from torchpet.sampling.store import TRACED, DrawStore

SCAN = tp.Scan(np.full((2, 8), 30), np.array([0, 1.6]), np.arange(8.0) - 3.5, tp.Grid((8, 8)))
DRAW = 4 * 2 * (64 + len(TRACED)) / 1e9


def append(store, images):
    store.append({"image": images}, dict.fromkeys(TRACED, np.zeros(len(images))))


def test_a_run_thins_itself_to_its_size_and_can_be_given_more():
    engine = tp.Engine(chains=2, warmup=2, draws=24, max_gigabytes=9.5 * DRAW)
    parts = {"prior": tp.Matern(4, 1), "sampler": tp.PCN()}
    result = tp.reconstruct(SCAN, engine=engine, **parts)
    assert (result.summary["draws"], result.summary["thin"]) == (6, 4)
    assert tuple(result.summary["phase_seconds"]) == PHASES
    longer = tp.resume(result.folder, draws=12, max_gigabytes=1)
    assert longer.settings["engine"]["max_gigabytes"] == 1 and longer.summary["draws"] == 12


def test_too_little_room_is_said_at_the_start(tmp_path):
    with pytest.warns(tp.InputWarning, match="holds 20 draws .* Raise it to"):
        check_disk(SCAN, tp.Engine(chains=2, max_gigabytes=20 * DRAW), tmp_path)
    with pytest.raises(tp.InputError, match="holds 3 draws"):
        check_disk(SCAN, tp.Engine(chains=2, max_gigabytes=3 * DRAW), tmp_path)
    check_disk(SCAN, tp.Engine(chains=2, thin=1, max_gigabytes=DRAW), tmp_path)


def test_the_default_size_is_no_change_of_settings():
    settings = dict(tp.Engine().settings)
    released = {name: x for name, x in settings.items() if name != "max_gigabytes"}
    assert essential({"engine": settings}) == {"engine": released}


@pytest.mark.parametrize("pixels", [10, 20_000])
def test_watched_pixels_are_read_once_and_follow_thinning(tmp_path, monkeypatch, pixels):
    draws, chosen = normal_draws((2, 6, pixels)), np.array([7, 0, pixels - 1])
    store, read = DrawStore(tmp_path / "draws", 2, (pixels,)), []
    usual = store._read
    monkeypatch.setattr(store, "_read", lambda *a: read.append(a[2].size) or usual(*a))
    for draw in range(4):
        append(store, draws[:, draw])
        np.testing.assert_array_equal(store.chosen_pixels(chosen), draws[:, : draw + 1, chosen])
    assert sum(read) <= 4 * 2 * 10
    store.halve()
    for draw in (4, 5):
        append(store, draws[:, draw])
    for which in (chosen, chosen[::-1]):
        np.testing.assert_array_equal(
            store.chosen_pixels(which), draws[:, [1, 3, 4, 5]][..., which]
        )
    np.testing.assert_array_equal(chain_by_chain(store.images(0)), draws[:, 1])
    monkeypatch.setattr("torchpet.sampling.store._SHOWN_VALUES", 1)
    np.testing.assert_array_equal(store.some_images(), draws[:, 5])
    store.close()


def test_pooling_reads_a_long_run_in_pieces(monkeypatch):
    monkeypatch.setattr("torchpet.analysis.draws._CHUNK_VALUES", 100)
    long, short = normal_draws((2, 20, 9)), normal_draws((3, 2, 9), 1)
    pooled = PooledDraws([ArrayDraws(long), ArrayDraws(short)], [np.array([0, 19]), np.arange(2)])
    whole = np.concatenate([long[:, [0, 19]], short])
    np.testing.assert_array_equal(pooled.pixels(1, 8), whole[..., 1:8])
