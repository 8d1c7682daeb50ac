"""Runs that releases have stored go on in their own posterior. ``tests.stored_run`` made them."""

import functools
import shutil

import numpy as np
import pytest

from tests.commands import skip_reports
from tests.stored_run import FIXTURES
from torchpet import load, regions, resume
from torchpet.io.runs.checkpoint import read_state

pytestmark = pytest.mark.filterwarnings("ignore::torchpet.InputWarning")

KINDS = sorted(path.name for path in FIXTURES.glob("format_[2-9]_*"))
FINISHED = [name for name in KINDS if "stopped" not in name]


@pytest.fixture
def copied(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / name)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A copy of a run that was stopped in sampling, taken on to 32 draws only once."""

    @functools.cache
    def result(name):
        folder = shutil.copytree(FIXTURES / name, tmp_path_factory.mktemp("resumed") / name)
        return resume(folder, draws=32)

    return result


def checkpoint(folder):
    """As it was written, with no migration."""
    return read_state(folder / "checkpoint" / "state.safetensors")


def assert_goes_on(result, after):
    """The chains still move, at the energies at which they stood."""
    moved = np.diff(result.draws[:, after - 1 :], axis=1).reshape(2, -1, result.mean.size).any(2)
    assert moved.mean(1).min() > 0.3
    for values in result.unknowns.values():
        assert np.ptp(values[:, after - 1 :], axis=1).min() > 0
    energy = result.trace["energy"]
    # The energy of a Gaussian in n dimensions has the variance n / 2.
    assert abs(energy[:, after:].mean() - energy[:, :after].mean()) < 4 * result.mean.size**0.5


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_opens_and_is_lengthened_in_its_own_posterior(copied, name):
    old = load(folder := copied(name))
    draws, unknowns = old.draws, old.unknowns
    assert np.allclose(old.mean, draws.mean((0, 1)), rtol=1e-4)
    assert ("unknowns" in name) == ({"fwhm", "background_scale"} <= unknowns.keys())
    if "labels" in name:
        assert regions(old)["label"].tolist() == [1, 2]

    longer = resume(folder, draws=20)  # which refuses a model whose fingerprint has changed
    assert np.array_equal(longer.draws[:, :8], draws)
    assert longer.unknowns.keys() == unknowns.keys()
    assert all(np.array_equal(longer.unknowns[key][:, :8], x) for key, x in unknowns.items())
    for key in ("posterior_id", "hyperparameters"):
        assert longer.summary[key] == old.summary[key]
    assert_goes_on(longer, after=8)
    assert resume(folder, draws=22).summary["posterior_id"] == old.summary["posterior_id"]


@pytest.mark.parametrize("name", [name for name in KINDS if name.endswith("in_sampling")])
def test_a_run_stopped_in_sampling_keeps_its_draws_and_its_posterior(copied, resumed, name):
    stored = checkpoint(folder := copied(name))
    slots = np.fromfile(folder / "checkpoint" / "draws.bin", np.float32).reshape(3, -1, 2)
    result = resumed(name)
    assert np.array_equal(result.draws[:, :3].reshape(2, 3, 64), slots[:, :64].transpose(2, 0, 1))
    assert result.summary["posterior_id"] == stored["posterior_id"]
    assert_goes_on(result, after=3)


@pytest.mark.parametrize("name", [name for name in KINDS if name.endswith("in_learning")])
def test_a_run_stopped_in_its_learning_finds_the_same_means(copied, resumed, name):
    """As the run whose learning the release ended, though the learning may have changed since."""
    assert checkpoint(folder := copied(name))["posterior_id"] is None
    result = resume(folder, draws=32)
    other = resumed(name.replace("learning", "sampling"))
    assert_goes_on(result, after=16)
    ours, theirs = regions(result), regions(other)
    assert np.all(abs(ours["mean"] - theirs["mean"]) < 3 * np.hypot(ours["sd"], theirs["sd"]))
