"""What a user can do with any scan, done with oblique sinograms."""

import dataclasses
import sys

import numpy as np
import pytest
import torch

import torchpet
from tests.commands import skip_reports
from tests.io.test_oblique import Sinograms
from tests.jobs import tiny
from tests.jobs.ranks import on
from tests.jobs.test_ranks import answers, assert_close
from torchpet import Engine, InputError
from torchpet.jobs.shards.terms import parallel_data_term

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchpet.InputWarning", "ignore:.*fork:DeprecationWarning"
)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    made, random = Sinograms(times=3), np.random.default_rng(0)
    counts = [random.poisson(x / 1000 + 0.1) for x in made.means()]
    path = made.save(tmp_path_factory.mktemp("binned") / "a.hs", counts)
    grid = {"image_size": 8, "pixel_size": 10.0, "image_planes": 6}
    return torchpet.read_scan(path, binned=True, background=0.1, **grid)


def run(scan, out):
    given = {"prior": torchpet.Prior(**tiny.FIXED), "sampler": torchpet.PCN(), "threads": 1}
    return torchpet.reconstruct(scan, out, engine=Engine(2, 4, 6), **given)


def test_point_estimates_and_the_scan_file(scan, tmp_path):
    torchpet.write_scan(scan, tmp_path / "scan.npz")
    stored = torchpet.read_scan(tmp_path / "scan.npz")
    assert stored.geometry == scan.geometry and np.array_equal(stored.factors, scan.factors)
    plain = dataclasses.replace(scan, background=None)
    image = torch.tensor(torchpet.mlem(plain, iterations=8)[None]).float()
    means = scan.factors * scan.geometry.projection(scan.grid).project(image)[0].numpy()
    assert means.sum() == pytest.approx(scan.counts[means > 0].sum(), rel=1e-3)
    by_subsets = torchpet.osem(scan, iterations=4, subsets=2)
    whole = torchpet.mlem(scan, iterations=8)
    assert np.linalg.norm(by_subsets - whole) < 0.1 * np.linalg.norm(whole)
    with pytest.raises(InputError, match="Use MLEM"):
        torchpet.fbp(scan)


def without_the_air(scan):
    """The gradient is 0 outside the support only if every rank has heard of it."""
    term, support = parallel_data_term(scan), torch.zeros(scan.grid.shape, dtype=torch.bool)
    support[1:4, 2:6, 3:6] = True
    term.restrict(support)
    value, gradient = term.evaluate(support[None].float(), value=True, gradient=True)
    assert not gradient[0, ~support].any()
    return [value, gradient]


@pytest.mark.skipif(sys.platform != "linux", reason="the other ranks are forked")
def test_two_ranks_share_the_views_and_one_process_resumes(scan, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    expected = answers(scan) + without_the_air(scan)

    def work():
        assert_close(answers(scan) + without_the_air(scan), expected)
        return run(scan, tmp_path).draws

    first = on(2, work)
    assert np.array_equal(torchpet.resume(tmp_path, draws=8).draws[:, :6], first)
