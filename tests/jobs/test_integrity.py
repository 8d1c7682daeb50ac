"""No component is changed and no draw is lost in silence, and trouble shows in the diagnostics."""

import gc

import arviz
import numpy as np
import pytest
import torch

import torchpet
from tests.commands import skip_reports
from tests.interruption import interrupted_at
from tests.jobs.tiny import FIXED, assert_same, run, scan, stopped, total
from torchpet import HMC, Engine, InputError, merge, resume
from torchpet.io.runs.checkpoint import read_state
from torchpet.model.assembly import assemble
from torchpet.reporting.verdict import convergence_verdict


@pytest.fixture(autouse=True)
def _no_reports(monkeypatch):
    skip_reports(monkeypatch)


class Spectral(torchpet.Prior):
    def __init__(self, gain=1j):
        super().__init__(**FIXED)
        self.register_buffer("filter", gain * torch.ones(8, 8, dtype=torch.complex128))

    def forward(self, z):
        return total((torch.fft.fft2(z, norm="ortho") * self.filter).abs() ** 2)


class Doubled(torchpet.Poisson):
    def expected(self, projection):
        return super().expected(2 * projection)


class SummedPrior(torchpet.Prior):
    def forward(self, z):
        return (z**2).sum()


class SummedTerm(torchpet.Term):
    def forward(self, z):
        return (z**2).sum()[None]


class SummedLikelihood(torchpet.Poisson):
    def forward(self, projection):
        return super().forward(projection).sum()


class TwoWells(torchpet.Term):
    """In the difference of two neighbours, of which the counts say little."""

    def forward(self, z):
        return 30 * ((z[:, 0, 0] - z[:, 0, 1]).double() ** 2 - 1) ** 2


def test_a_complex_buffer_stays_complex(tmp_path):
    prior = assemble(scan(), prior=Spectral()).prior
    assert torch.allclose(prior(torch.ones(2, 8, 8)), torch.tensor(64.0).double())
    assert_same(resume(stopped(tmp_path / "a", prior=Spectral())), run(prior=Spectral()))


def test_an_override_of_expected_changes_the_posterior():
    engine = Engine(chains=4, warmup=10, draws=10)
    plain, doubled = (run(likelihood=x, sampler=HMC(), engine=engine) for x in (None, Doubled()))
    assert doubled.mean.sum() / plain.mean.sum() == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    "parts", [{"prior": SummedPrior()}, {"prior": SummedTerm()}, {"likelihood": SummedLikelihood()}]
)
def test_one_number_for_all_chains_is_refused(parts, tmp_path):
    with pytest.raises(InputError, match="a value for each chain"):
        run(tmp_path / "a", **parts)
    assert not (tmp_path / "a").exists()


def test_a_new_target_keeps_more_draws_than_it_has_room_for():
    first = run(engine=Engine(chains=2, warmup=8, draws=270))
    draws = first.draws
    with interrupted_at(280):
        resume(first.folder, target_ess=40)
    with interrupted_at(285):
        resume(first.folder)
    assert np.array_equal(resume(first.folder, draws=280).draws[:, :270], draws)


def test_a_given_thin_stays_and_an_automatic_one_lengthens_by_kept_draws(tmp_path):
    given = stopped(tmp_path / "a", 270, engine=Engine(2, 8, thin=1, target_ess=40))
    result = resume(given, draws=270)
    assert (result.summary["thin"], result.summary["draws"]) == (1, 270)

    automatic = stopped(tmp_path / "b", 309, engine=Engine(2, 8, target_ess=40))
    with pytest.raises(InputError, match="has 150 already"):
        resume(automatic, draws=140)
    draws = resume(automatic, draws=160).draws
    longer = resume(automatic, draws=170)
    assert (draws.shape[1], longer.draws.shape[1], longer.summary["thin"]) == (160, 170, 2)
    assert np.array_equal(longer.draws[:, :160], draws)


def test_a_temporary_run_lasts_as_long_as_any_of_its_results():
    result = run()
    result = resume(result.folder, draws=10)
    result = torchpet.load(result.folder)
    gc.collect()
    assert result.draws.shape[1] == 10
    folder = result.folder
    del result
    gc.collect()
    assert not folder.exists()


def test_divergences_are_counted_and_in_the_verdict():
    summary = run(sampler=HMC(step_size=3)).summary
    assert summary["divergences"] > 0
    assert "diverged" in convergence_verdict(summary).evidence
    assert convergence_verdict(summary | {"converged": True}).grade == "doubtful"


def test_seeds_start_apart_and_find_both_wells(tmp_path):
    """The first run learns the hyperparameters, and the others take them."""
    wells = []
    for seed in range(4):
        source = tmp_path / "0" if seed else None
        result = run(tmp_path / str(seed), prior=TwoWells(), seed=seed, model_from=source)
        state = read_state(result.folder / "checkpoint" / "state.safetensors")
        z = state["run"]["warm_up"]["stage"]["chains"]["at"]["z"]
        wells += (z[:, 0, 0] > z[:, 0, 1]).tolist()
    assert 0 < sum(wells) < len(wells)


UNKNOWNS = {
    "prior": None,
    "sampler": HMC(path_length=0.5),
    "operator": torchpet.Radon(fwhm=30, fwhm_sd=5),
    "likelihood": torchpet.Poisson(background_sd=0.2),
}


@pytest.fixture(scope="module")
def whole():
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return run(**UNKNOWNS)


@pytest.mark.filterwarnings("ignore:With no outlines")
def test_a_run_with_unknowns_resumes_from_every_stage(whole, tmp_path):
    warm, folder = whole.summary["warmup"], stopped(tmp_path / "a", 2, **UNKNOWNS)
    for step in (12, 22, warm - 12, warm - 3, warm, warm + 3):
        with interrupted_at(step):
            resume(folder)
    assert_same(resume(folder), whole)

    longer = resume(folder, draws=12)
    other = run(**UNKNOWNS, seed=1, model_from=folder)
    merged = torchpet.load(merge([longer, other], tmp_path / "merged").folder)
    for name in ("background_scale", "fwhm"):
        assert np.array_equal(longer.unknowns[name][:, :8], whole.unknowns[name])
        assert merged.unknowns[name].shape == (4, 8)
        for result in (longer, merged):
            read = arviz.from_netcdf(result.folder / "posterior.nc").posterior[name]
            assert read.dims == ("chain", "draw")
            assert np.array_equal(read, result.unknowns[name])
