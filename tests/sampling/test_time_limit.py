"""A limit that the user did not set stops only a run that is not converging."""

import numpy as np
import pytest

import torchpet as tp
from torchpet.io.runs.migration import as_run
from torchpet.sampling.course import Course

SCAN = tp.Scan(np.full((2, 2), 50), np.array([0, 1.6]), np.array([-0.5, 0.5]), tp.Grid((2, 2)))


@pytest.mark.parametrize(("step_size", "converges"), [(0.2, True), (1e-5, False)])
def test_past_its_patience_only_a_stuck_run_is_stopped(monkeypatch, step_size, converges):
    monkeypatch.setattr("torchpet.sampling.run._PATIENCE", 0.0)
    sampler = tp.HMC(step_size=step_size, path_length=6 * step_size)
    engine = tp.Engine(warmup=10, target_ess=100)
    result = tp.reconstruct(SCAN, prior=tp.Matern(4, 0.1), sampler=sampler, engine=engine)
    assert result.converged == converges
    assert any("was stopped" in note for note in result.summary["notes"]) != converges


def test_a_need_that_falls_with_the_length_is_on_course_and_a_level_one_is_not():
    mixing, stalled, rng = Course(), Course(), np.random.default_rng(0)
    for steps in (25 * 1.25 ** np.arange(18)).astype(int):
        mixing.add(steps, 1500 / steps * rng.uniform(0.7, 1.4))
        stalled.add(steps, 3 * rng.uniform(0.9, 1.1))
        assert not mixing.trouble and bool(stalled.trouble) == (steps >= 100)
    mixing.add(2000, 20, afresh=True)
    assert not mixing.trouble


def test_a_sweep_knows_its_runs_from_when_the_default_was_a_number():
    def settings(**given):
        return {
            "prior": {},
            "engine": {"_target_": "torchpet.Engine", **tp.Engine(**given).settings},
        }

    assert as_run(settings()) == as_run(settings(max_seconds=1800))
    assert as_run(settings()) != as_run(settings(max_seconds=60))
