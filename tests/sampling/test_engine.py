import dataclasses

import numpy as np
import pytest
from scipy import sparse

import torchpet as tp
from torchpet.sampling.store import TRACED, DrawStore


@pytest.fixture(scope="module")
def scan():
    return tp.simulate("body", image_size=16, views=12, counts=20_000)


def fixed(scan, seed=0, sampler=None, **engine):
    prior = tp.Matern(variance=4, length=scan.grid.pixel_size)
    return tp.reconstruct(scan, prior=prior, sampler=sampler, engine=tp.Engine(**engine), seed=seed)


def test_the_seed_decides_the_draws(scan):
    first, again, other = (fixed(scan, seed, draws=6, warmup=5).draws for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert len(np.unique(first[:, 0, 8, 8])) == 16


def test_thinning_keeps_every_nth_draw_of_the_same_chains(scan):
    whole = fixed(scan, chains=3, warmup=5, draws=12)
    thinned = fixed(scan, chains=3, warmup=5, draws=4, thin=3)
    np.testing.assert_array_equal(thinned.draws, whole.draws[:, 2::3])
    assert not thinned.converged and thinned.summary["stopped_by"] == "draws"


def test_a_slow_run_thins_itself_and_stops_at_its_target():
    scan = tp.Scan(np.full((2, 2), 50), np.array([0, 1.6]), np.array([-0.5, 0.5]), tp.Grid((2, 2)))
    result = tp.reconstruct(
        scan,
        operator=tp.Matrix(sparse.eye(4)),
        prior=tp.Matern(variance=4, length=0.1),
        sampler=tp.HMC(step_size=0.08, path_length=0.1),
        engine=tp.Engine(target_ess=50),
    )
    assert result.converged and result.summary["stopped_by"] == "target_ess"
    assert result.summary["thin"] > 1 and 128 <= result.draws.shape[1] <= 256
    assert result.summary["tuning"]["step_size"] == 0.08


def test_a_run_out_of_time_says_that_it_has_not_converged(scan):
    result = tp.reconstruct(scan, engine=tp.Engine(max_seconds=1e-3))
    assert not result.converged and result.summary["stopped_by"] == "max_seconds"
    assert "warm-up" in result.summary["notes"][0]
    unhurried = tp.reconstruct(scan, engine=tp.Engine(draws=4))
    np.testing.assert_array_equal(result.draws, unhurried.draws)  # so it was tuned in full


def test_the_default_converges_and_factors_only_rescale_the_image(scan):
    result = tp.reconstruct(scan)
    assert result.converged and result.ess.min() >= 400 and result.rhat.max() <= 1.05
    np.testing.assert_allclose(result.draws.mean((0, 1)), result.mean, rtol=1e-4, atol=1e-9)
    # A power of two changes no rounding, so even the draws agree. The truth is left out too.
    scaled = tp.reconstruct(dataclasses.replace(scan, factors=scan.factors * 1024, truth=None))
    np.testing.assert_allclose(scaled.draws * 1024, result.draws, rtol=1e-6, atol=1e-20)


def test_pixels_that_no_line_crosses_are_marked():
    scan = tp.Scan(
        np.full((2, 5), 30), np.array([0, np.pi / 2]), np.arange(5.0) - 2, tp.Grid((9, 9))
    )
    outside = np.abs(np.arange(9) - 4) > 2
    marked = fixed(scan, draws=4, warmup=0).maps["prior_only"]
    np.testing.assert_array_equal(marked, outside[:, None] & outside)


def test_the_store_reuses_the_slots_that_thinning_frees(tmp_path):
    def numbered(draw):
        return {"image": np.full((2, 3), draw)}, dict.fromkeys(TRACED, np.full(2, -draw))

    store = DrawStore(tmp_path / "draws", 2, (3,))
    for draw in range(1, 7):
        store.append(*numbered(draw))
    store.halve()
    for draw in (8, 10, 12):
        store.append(*numbered(draw))
    assert store.pixels(1, 2)[0, :, 0].tolist() == [2, 4, 6, 8, 10, 12]
    assert store.trace()["energy"][1].tolist() == [-2, -4, -6, -8, -10, -12]
    assert (tmp_path / "draws").stat().st_size == 6 * store.slot_bytes
    store.close()


@pytest.mark.parametrize("bad", [{"chains": 0}, {"draws": 2.5}, {"target_ess": -1}, {"thin": "x"}])
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(tp.InputError, match=f"engine.{next(iter(bad))}"):
        tp.Engine(**bad)


def test_chains_settle_at_high_counts_with_nothing_to_learn():
    scan = tp.simulate(image_size=16, views=12, counts=5e6)
    result = tp.reconstruct(scan, prior=tp.Matern(2, 2), engine=tp.Engine(draws=40))
    energy = result.trace["energy"]
    assert abs(energy[:, :10].mean() - energy[:, -10:].mean()) < 256**0.5
    assert result.summary["ess_median"] > 3 * 16  # stuck chains give about one each
