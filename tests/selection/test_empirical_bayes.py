import dataclasses

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from scipy.ndimage import gaussian_filter

import torchpet as tp
from tests.interruption import interrupted_at
from tests.own_parts import Identity, UnitNormal
from torchpet.analysis.maps import psnr
from torchpet.model import priors
from torchpet.model.assembly import assemble
from torchpet.model.gaussian import MaternField
from torchpet.model.learning.observation import Phase
from torchpet.model.learning.update import Proposal, Update
from torchpet.sampling.warm_up import WarmUp
from torchpet.selection import empirical_bayes
from torchpet.selection.stages import learning_stages


def learnt(posterior):
    """The learning's stage, when it has ended."""
    (stage,) = learning_stages(posterior)
    with torch.no_grad():
        WarmUp(posterior, [stage], seed=0).finish()
    return stage


@pytest.mark.parametrize("edge_weight", [0, "auto"])
@pytest.mark.parametrize(("length", "first_guess"), [(2.0, 0.08), (0.6, 0.25), (3.0, 0.01)])
def test_variance_and_length_reach_the_top_of_a_known_evidence(
    monkeypatch, length, first_guess, edge_weight
):
    monkeypatch.setattr(priors, "_LENGTH_OVER_WIDTH", first_guess)
    field = MaternField(tp.Grid((32, 32)))
    field.define(9.0, length, 20.0)
    white, noise = torch.randn(2, 1, 32, 32, generator=torch.Generator().manual_seed(5)).double()
    y = field.field(white) + noise
    squares = field.analyse(y - 20)[0].numpy() ** 2

    def minus_log_evidence(log_variance, log_length):
        total = np.exp(log_variance) * field.spectrum(np.exp(log_length)).numpy() + 1
        return (np.log(total) + squares / total).sum() / 2

    def at_the_best_variance(log_length):
        return optimize.minimize_scalar(minus_log_evidence, (0, 3), args=(log_length,)).fun

    with pytest.warns(tp.InputWarning):
        scan = tp.Scan(y[0].numpy(), np.arange(32) / 11, np.arange(32.0), tp.Grid((32, 32)))
    prior = tp.Matern(mean=20, edge_weight=edge_weight)
    posterior = assemble(scan, tp.Matrix(sparse.eye(1024)), Identity(), prior, UnitNormal())
    learnt(posterior)
    logs = np.log([posterior.hyperparameters[name] for name in ("variance", "length")])
    best = optimize.minimize(lambda x: minus_log_evidence(*x), [2, 0.5], method="Nelder-Mead")
    # Within the 99.9% likelihood regions, of one parameter and of two.
    assert at_the_best_variance(logs[1]) - best.fun < 5.4
    if edge_weight == 0:  # or else the edge term has taken the variance's place
        assert minus_log_evidence(*logs) - best.fun < 6.9
    # Twice the variance is far outside them, and so is a length near a poor first guess.
    assert minus_log_evidence(*best.x + [np.log(2), 0]) - best.fun > 20
    if first_guess != 0.08:
        gap = best.x[1] - np.log(32 * first_guess)
        assert at_the_best_variance(best.x[1] - gap + 0.75 * np.sign(gap)) - best.fun > 20


def test_the_length_on_rods_forgets_its_first_guess(monkeypatch):
    scan, lengths = tp.simulate("rods", image_size=48, views=40, counts=300_000), []
    for first_guess in (0.01, 0.25):
        monkeypatch.setattr(priors, "_LENGTH_OVER_WIDTH", first_guess)
        assert not learnt(posterior := assemble(scan)).notes
        lengths.append(posterior.hyperparameters["length"])
    assert abs(np.log(lengths[0] / lengths[1])) < 0.4  # from 3.2; the evidence's own sd is 0.1


def test_a_new_component_is_scheduled_by_what_it_offers():
    calls = []

    class Halving(Update):
        def __init__(self, term):
            self.term = term

        def propose(self, seen, gaussian_fraction):
            calls.append(seen.phase)
            weight = self.term.hyperparameters["variance"] / 2
            return Proposal({"variance": weight}, is_settled=calls.count(Phase.GAUSSIAN) >= 7)

    class Idle(tp.Term):
        def __init__(self):
            super().__init__()
            self.hyperparameters, self.learnt = {"variance": 1.0}, {"variance"}

        def forward(self, z):
            return z.new_zeros(len(z), dtype=torch.float64)

        def offered_updates(self):
            return [Halving(self)]

    scan = tp.simulate("body", image_size=8, views=6, counts=5000)
    posterior = assemble(scan, prior=tp.Matern(2.0, 30.0, terms={"idle": Idle()}))
    assert not learnt(posterior).notes
    assert calls == sorted(calls) and set(calls) == set(Phase) - {Phase.BURN_IN}
    assert calls.count(Phase.GAUSSIAN) == 7 and calls.count(Phase.SELECTION) == 1
    assert posterior.hyperparameters["term idle.variance"] == 0.5 ** len(calls)
    assert posterior.hyperparameters["variance"] == 2.0


@pytest.mark.parametrize(
    ("phantom", "smoothing"), [("body", "auto"), ("smooth_brain", "auto"), ("smooth_brain", 4.0)]
)
def test_the_default_settles_and_beats_filtered_mlem(phantom, smoothing):
    scan = tp.simulate(phantom, image_size=64, views=30, counts=400_000, variant=7)
    blind = dataclasses.replace(scan, truth=None)
    shape, engine = tp.Softplus(smoothing=smoothing), tp.Engine(warmup=6, draws=12)
    result = tp.reconstruct(blind, reparametrization=shape, engine=engine)
    assert not result.summary["notes"]
    images = [tp.mlem(blind, iterations=n) for n in (8, 16, 32, 64)]
    rivals = [gaussian_filter(u, sigma) for u in images for sigma in (0, 0.4, 0.6, 0.9, 1.3)]
    assert psnr(result.mean, scan.truth) > max(psnr(u, scan.truth) for u in rivals)


def test_learning_that_is_cut_off_while_it_drifts_says_so(monkeypatch):
    for phase, steps in ((Phase.STRUCTURE, 1), (Phase.REFINEMENT, 2)):
        monkeypatch.setitem(empirical_bayes._SCHEDULE, phase, empirical_bayes._Plan(1, steps))
    scan = tp.simulate("body", image_size=24, views=16, counts=500_000)
    result = tp.reconstruct(scan, engine=tp.Engine(warmup=0, draws=4))
    assert "had not settled" in result.summary["notes"][0]


def test_a_few_counts_give_wide_intervals_and_a_note():
    scan = tp.simulate("body", image_size=8, views=6, counts=5, seed=1)
    result = tp.reconstruct(scan, engine=tp.Engine(warmup=20, draws=30))
    totals = result.draws.sum((2, 3))
    assert totals.std() / totals.mean() > 0.6 / np.sqrt(scan.counts.sum())
    assert "too few to learn" in result.summary["notes"][0]


def test_a_frozen_model_gives_the_same_posterior_again():
    scan = tp.simulate("body", image_size=16, views=12, counts=500_000)
    first = tp.reconstruct(scan, engine=tp.Engine(draws=40))
    again = tp.reconstruct(scan, engine=tp.Engine(draws=40), model_from=first.folder, seed=1)
    assert again.summary["posterior_id"] == first.summary["posterior_id"]
    assert again.summary["ess_median"] > first.summary["ess_median"] / 2
    error = np.hypot(*(result.sd / np.sqrt(result.ess) for result in (first, again)))
    assert np.quantile(np.abs(again.mean - first.mean) / error, 0.9) < 4


@pytest.mark.parametrize(("edge_weight", "step"), [("auto", 6), ("auto", 21), (0, 21)])
def test_learning_that_is_stopped_goes_on_to_the_same_values(tmp_path, edge_weight, step):
    scan = tp.simulate("body", image_size=8, views=6, counts=50_000)
    parts = {"prior": tp.Matern(edge_weight=edge_weight), "engine": tp.Engine(warmup=0, draws=4)}
    with interrupted_at(step):
        tp.reconstruct(scan, tmp_path / "run", threads=1, **parts)
    resumed, whole = tp.resume(tmp_path / "run"), tp.reconstruct(scan, threads=1, **parts)
    assert resumed.summary["hyperparameters"] == whole.summary["hyperparameters"]
