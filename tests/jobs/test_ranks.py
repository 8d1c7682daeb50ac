"""One scan over several ranks, with gloo on the loopback address."""

import dataclasses
import sys
from argparse import Namespace

import numpy as np
import pytest
import torch
from scipy import sparse

import torchpet
from tests.commands import TINY, command, skip_reports  # noqa: F401
from tests.event_lists import TINY as LIST
from tests.io.test_vendor_lists import save_safir
from tests.io.vendor_lists import COARSE
from tests.jobs import tiny
from tests.jobs.ranks import on, ranks
from torchpet import Engine, InputError
from torchpet.app import ranks as launched
from torchpet.app.main import execute
from torchpet.io.scans.lists.event_file import write_event_file
from torchpet.jobs.identity import scan_digest
from torchpet.jobs.shards.terms import parallel_data_term
from torchpet.model.assembly import assemble
from torchpet.physics.events import EventPiece
from torchpet.physics.shards import shard
from torchpet.ranks.place import meeting_point, place
from torchpet.simulation.events import simulate_events

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchpet.InputWarning", "ignore:.*fork:DeprecationWarning"),
    pytest.mark.skipif(sys.platform != "linux", reason="the other ranks are forked"),
]


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    """Pieces so short that a shard has several, and fewer than the whole."""
    skip_reports(monkeypatch)
    monkeypatch.setattr("torchpet.scan.geometry.PIECE", 400)
    monkeypatch.setattr("torchpet.io.scans.lists.columns._PIECE", 301)
    monkeypatch.setattr("torchpet.jobs.shards.sharded_list._BLOCK", 250)
    monkeypatch.setattr("torchpet.physics.sensitivity._BATCH", 2**12)


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    path = tmp_path_factory.mktemp("ranks") / "events.npz"
    write_event_file(simulate_events(**LIST | {"counts": 700}).events, path)
    return path


def answers(scan):
    """All that the model asks of the data term, with both of its unknowns sampled."""
    parts = torchpet.Radon(fwhm=30, fwhm_sd=3), torchpet.Poisson(background_sd=0.2)
    term, random = parallel_data_term(scan, *parts), torch.Generator().manual_seed(0)
    level = term.total_counts() / term.sensitivity().sum()
    image = level * (0.5 + torch.rand(3, *scan.grid.shape, generator=random))
    at = {name: torch.randn(3, generator=random) for name in term.unknowns.by_name}
    into, first = dict(at), {name: x[:1] for name, x in at.items()}
    found = [*term.evaluate(image, at, value=True, gradient=True, into=into), *into.values()]
    found += [term.back_projected_ratio(image, at), term.hessian(image[:1], first)(image)]
    found += [term.sensitivity(first), term.gradient_noise(image[:1], random)]
    cells = next(term.cells(image, at))
    return [*found, torch.rand(2, generator=random), cells.counts, cells.expected]


def assert_close(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).norm() <= 2e-5 * b.norm()


def test_ranks_give_one_processs_energy_gradient_and_file(events, tmp_path, monkeypatch):
    np.save(tmp_path / "scatter.npy", np.linspace(0, 1e-5, len(np.load(events)["pairs"])))
    frame = {"time": [100, 500]}
    whole = torchpet.read_scan(events, **frame)
    scattered = torchpet.read_scan(events, background=tmp_path / "scatter.npy", **frame)
    safir, crystal_map = save_safir(tmp_path)
    np.save(tmp_path / "each.npy", np.linspace(0, 1e-5, 1000))
    options = {"crystal_map": crystal_map, "background": tmp_path / "each.npy", **COARSE}
    options["time"] = [1.02, 1.05]
    decoded = torchpet.read_scan(safir, **options)
    expected = [answers(scan) for scan in (whole, tiny.scan())]
    # The limit is on each shard.
    monkeypatch.setattr("torchpet.errors.limits.MAX_EVENTS", whole.counts.size // 2)

    def work():
        with pytest.raises(InputError, match="no events|too few"):
            torchpet.read_share(events, time=[700, 800])
        share = torchpet.read_share(events, **frame)
        assert share.counts.size == -(-whole.counts.size // 3)
        assert np.array_equal(share.fitted_counts(), whole.fitted_counts())
        assert_close(answers(share), expected[0])
        assert_close(answers(whole), expected[0])
        assert_close(answers(tiny.scan()), expected[1])
        other = torchpet.read_share(events, background=tmp_path / "scatter.npy", **frame)
        torchpet.write_scan(other, tmp_path / "whole.npz")
        torchpet.write_scan(torchpet.read_share(safir, **options), tmp_path / "safir.npz")
        return share, scan_digest(other)

    share, digest = on(3, work)
    stored = torchpet.read_scan(tmp_path / "whole.npz")
    assert scan_digest(stored) == digest
    for ours, theirs in (
        (stored, scattered),
        (torchpet.read_scan(tmp_path / "safir.npz"), decoded),
    ):
        for name, values in theirs.measured().items():
            assert values is None or np.allclose(ours.measured()[name], values, 1e-12, 0)
    with pytest.raises(InputError, match="other ranks have ended"):
        torchpet.mlem(share)


def test_a_sharded_list_stands_for_the_whole_or_refuses(events):
    whole = torchpet.read_scan(events)
    prior = torchpet.TVGaussian(**tiny.FIXED, tv_weight=0.5)

    def estimates(scan):
        found = torchpet.mlem(scan, iterations=3), torchpet.map_estimate(scan, prior=prior, **brief)
        return [torch.tensor(x) for x in (*found, scan.total_trues(), scan.counts_by_crystal())]

    def work():
        scan = torchpet.read_share(events)
        with pytest.raises(InputError, match="read_scan"):
            torchpet.osem(scan, subsets=2)
        with pytest.raises(InputError, match="only rank 0's"):
            assemble(scan)
        with pytest.raises(InputError, match="background was changed"):
            torchpet.mlem(dataclasses.replace(scan, background=2 * scan.background))
        keys = list(parallel_data_term(scan).state_dict())
        return estimates(dataclasses.replace(scan, truth=None)), keys

    brief = {"iterations": 2}
    found, keys = on(2, work)
    for ours, theirs in zip(found, estimates(whole), strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm()
    assert keys == list(parallel_data_term(whole.subset(0, 2)).state_dict())


def test_two_ranks_sample_one_processs_posterior(events):
    def run(seed):
        given = {"prior": torchpet.Prior(**tiny.FIXED), "engine": Engine(16, 30, 30), "threads": 1}
        return torchpet.reconstruct(events, seed=seed, **given)

    alone, shared = run(0), on(2, lambda: run(1))
    variance = alone.sd**2 / alone.ess + shared.sd**2 / shared.ess
    assert np.mean((shared.mean - alone.mean) ** 2 / variance) < 2
    assert np.mean(shared.sd) == pytest.approx(np.mean(alone.sd), rel=0.1)


def test_a_killed_rank_ends_the_run_and_any_number_resume_it(events, tmp_path):
    class Killer(torchpet.Observer):
        def on_step(self, *_):
            others[0].kill()

    def run():
        given = {"prior": torchpet.Prior(**tiny.FIXED), "sampler": torchpet.PCN(), "threads": 1}
        given |= {"likelihood": torchpet.Poisson(background_sd=0.2), "engine": Engine(2, 4, 6)}
        return torchpet.reconstruct(events, tmp_path, observers=[Killer()], **given)

    with ranks(2) as others, pytest.raises(torchpet.RankLost, match="rank has died"):
        torchpet.on_ranks(run)
    first = on(3, lambda: torchpet.resume(tmp_path)).draws
    longer = torchpet.resume(tmp_path, draws=8)
    assert np.array_equal(longer.draws[:, :6], first)
    assert torchpet.load(tmp_path).scan.counts.size == np.sum(~np.load(events)["delayed"])


def test_the_command_runs_on_ranks_and_they_end_with_rank_0(command, tmp_path):  # noqa: F811
    line = f"run --ranks {TINY} sampler=pcn hydra.run.dir=out"
    with ranks(2, lambda: sys.exit(execute(line.split()))) as others:
        assert "2 ranks share this scan" in command(line)
    assert others[0].exitcode == 0
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    with ranks(2, lambda: sys.exit(execute([*line.split(), "seed=2"]))) as others:
        assert "different commands" in command(line, status=2)


def test_a_system_matrix_is_refused_and_the_ranks_go_on():
    scan = tiny.scan()
    matrix = sparse.csr_matrix(np.ones((scan.counts.size, 64)))

    def work():
        with pytest.raises(InputError, match="cannot be shared"):
            tiny.run(operator=torchpet.Matrix(matrix))
        return tiny.run()

    assert np.isfinite(on(2, work).mean).all()


def test_a_scanners_list_is_dealt_in_turn_as_it_goes_by():
    delayed = np.arange(30) % 4 == 1
    pieces = [EventPiece(some, delayed[some]) for some in np.split(np.arange(30), [7, 8, 19])]
    own = np.concatenate([piece.pairs for piece in shard(pieces, 1, 3)])
    kept = EventPiece(own, delayed[own])
    for kind in (False, True):
        assert np.array_equal(
            kept.pairs[kept.delayed == kind], np.flatnonzero(delayed == kind)[1::3]
        )


@pytest.mark.parametrize(
    ("parent", "given", "joins"),
    [
        (True, {}, True),
        (False, {}, False),
        (False, {"ranks": True}, True),
        (True, {"ranks": False}, False),
        (True, {"multirun": True}, False),
        (True, {"overrides": ["seed=${oc.env:RANK}"]}, False),
    ],
)
def test_independent_jobs_are_not_joined(monkeypatch, parent, given, joins):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(launched, "_parent_is_torchrun", lambda: parent)
    assert launched._joins(Namespace(**{"ranks": None, "overrides": []} | given)) is joins


def test_slurms_variables_give_the_place_and_the_meeting_point(monkeypatch):
    given = {"PROCID": 5, "STEP_NUM_TASKS": 8, "LOCALID": 1, "JOB_ID": 7}
    for name, value in (given | {"STEP_NODELIST": "n[03-05,9],m1"}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert place() == (5, 8, 1)
    assert meeting_point() == ("n03", 20679)
