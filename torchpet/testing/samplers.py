"""The check of a sampler: chains that begin as exact draws of a posterior must remain so."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.model.assembly import assemble
from torchpet.model.priors import TVGaussian
from torchpet.model.reparametrizations import Erf
from torchpet.model.target import Target
from torchpet.sampling.chains import Chains
from torchpet.sampling.sampler import Sampler
from torchpet.scan import Scan

_CHAINS = 1024  # with these, to leave out any one term is a drift of over 10 standard errors
_CANDIDATES = 32 * _CHAINS  # about what rejection sampling needs for one draw of every chain
_WARMUP = 30  # long enough for each phase of HMC's tuning
_STEPS = 10  # at each step size: a stale cache shows only after the first
_GRADIENTS = 200  # end those steps early, since HMC at a small step takes this many for one
#: A fault's drift over one step falls with the step squared, and its error only with the step, so
#: small steps hide it. These are tried too, in turn, until most proposals are rejected.
_LARGE_STEPS = (0.3, 1.0, 3.0, 10.0)
#: In standard errors. A reversible sampler passes it with a chance of at most 2 exp(-18).
_DRIFT = 6.0
_FAR = 0.2  # the least rms move, in the Gaussian's sd, over which a wrong ratio exceeds _DRIFT
_ROUNDING = 1e-3  # of z, in the Gaussian's sd: far above float32's, and far below a move

#: What a sampler may have ignored, by its weights on the counts, the prior's own term and TV.
_IGNORED = {
    (0, 0, 0): "the counts and the prior's terms, and keeps only the Gaussian",
    (0, 1, 1): "the counts",
    (1, 0, 0): "the prior's terms",
    (1, 0, 1): "the prior's own term",
    (1, 1, 0): "the prior's TV term",
}


@torch.no_grad()
def check_sampler(sampler: Sampler, seed: int = 0) -> None:
    """Check that it keeps a posterior invariant, and goes on exactly from its stored state.

    The posterior has four pixels, counts, TV and a term of the prior's own. The sampler is tuned
    on it, and then also tried at larger values of ``step_size``, where faults show more clearly.
    It must stay within a prior's ``modes``, or refuse such a prior with ``InputError``.
    """
    generator = torch.Generator().manual_seed(seed)
    trial = _Trial(sampler, _Problem(), generator)
    trial.tune_beside_twin()
    reach = trial.check()
    if 0 < reach < _FAR:  # its steps are small whatever step_size is, so bring the posterior closer
        trial = _Trial(sampler, _Problem(width=reach), generator)
        trial.tune()
        reach = trial.check()
    if reach < _FAR:
        raise AssertionError(
            "the chains do not move, or too little for a fault to show: scale the proposal by "
            "`step_size`"
        )
    try:
        trial = _Trial(sampler, _Problem(modes=3), generator)
    except InputError:
        return
    trial.tune()
    trial.check()


class _Tilted(TVGaussian):
    """A prior with TV, and a term of its own that pulls the first pixel up."""

    def forward(self, z: Tensor) -> Tensor:
        return _tilt(z / self.hyperparameters["variance"] ** 0.5)


def _tilt(z: Tensor) -> Tensor:
    return (z[:, 0, 0].double() - 1) ** 2


class _Problem:
    """A posterior so small that it can be drawn from exactly. ``width`` is the Gaussian's sd."""

    def __init__(self, width: float = 1.0, modes: int | None = None) -> None:
        counts = np.array([[1.0, 6.0], [5.0, 2.0]])
        scan = Scan(counts, np.array([0, np.pi / 2]), np.array([-0.5, 0.5]), Grid((2, 2), 1.0))
        measure: dict[str, Any] = {"variance": width**2, "length": 1.0, "mean": width / 2}
        self.target, self._no_terms = (
            Target(assemble(scan, None, Erf(a=4.0, b=1.1, c=1.5 * width), prior))
            for prior in (
                _Tilted(**measure, modes=modes, tv_weight=0.7 / width),
                TVGaussian(**measure, modes=modes),
            )
        )
        self.gaussian, self.width = self.target.gaussian, width

    def energies(self, z: Tensor) -> Tensor:
        """Columns for the Gaussian, the counts, the prior's own term and TV."""
        misfit, own = self._no_terms.potential(z), _tilt(z / self.width)
        tv = self.target.potential(z) - misfit - own
        return torch.stack([self.gaussian(z), misfit, own, tv], dim=1)

    def draws(self, generator: torch.Generator, weights: tuple[int, ...] = (1, 1, 1)) -> Tensor:
        """One for each chain, by rejection from the Gaussian. ``weights`` are the other parts'."""
        kept: list[Tensor] = []
        while sum(map(len, kept)) < _CHAINS:
            white = torch.randn(_CANDIDATES, *self.gaussian.scales.shape, generator=generator)
            z = self.gaussian.field(white)
            energy = (self.energies(z)[:, 1:] * torch.tensor(weights)).sum(1)
            # The least of so many stands for the minimum; less than 1/_CANDIDATES lies below it.
            chance = (energy.min() - energy).exp()
            kept.append(z[torch.rand(_CANDIDATES, generator=generator) < chance])
        return torch.cat(kept)[:_CHAINS]

    def drift(self, start: Tensor, end: Tensor) -> Tensor:
        """The mean change, in standard errors, of the energy, of its parts and of each pixel."""

        def statistics(z: Tensor) -> Tensor:
            parts = self.energies(z)
            return torch.cat([parts.sum(1, keepdim=True), parts, z.flatten(1)], dim=1)

        before = statistics(start)
        # Without bounds, one chain that flew far off would swell the error and hide the rest.
        low, high = before.amin(0), before.amax(0)
        change = statistics(end).nan_to_num(torch.inf).clamp(low, high) - before
        # A sampler that rebuilds z from its modes changes it by rounding even when it rejects.
        change = change[self.moves(start, end) > _ROUNDING]
        return (change.sum(0) / change.norm(dim=0)).nan_to_num(0)

    def moves(self, start: Tensor, end: Tensor) -> Tensor:
        """Each chain's rms move, in the Gaussian's sd."""
        return (end - start).flatten(1).square().mean(1).sqrt() / self.width


class _Trial:
    """A sampler, tuned on a problem. Only this class touches the chains."""

    def __init__(self, sampler: Sampler, problem: _Problem, generator: torch.Generator) -> None:
        self.problem, self.generator = problem, generator
        self.exact = problem.draws(generator)
        self.sizes: list[float] = []  # the step sizes tried so far
        self.chains, self.twin = (Chains(sampler, problem.target, _WARMUP) for _ in range(2))
        self.chains.start({"z": self.exact.clone()})

    def check(self) -> float:
        """Raise on a fault. Returns how far the chains went, which is what gives the test power."""
        tuned, largest = self.chains.sampler.step_size, self.chains.sampler.largest_step_size
        reach = 0.0
        for size in (tuned, *sorted({min(size, largest) for size in _LARGE_STEPS})):
            end, rejected = self._run(self.exact, size)
            self.sizes.append(size)
            self._check_modes(end)
            drift = self.problem.drift(self.exact, end)
            if (worst := float(drift.abs().max())) > _DRIFT:
                raise AssertionError(
                    f"the chains drift from the posterior that they began in, by {worst:.0f} "
                    f"standard errors at step_size={size:.3g}: {self._cause(drift, rejected)}"
                )
            reach = max(reach, float(self.problem.moves(self.exact, end).square().mean().sqrt()))
            if rejected > 0.5 and len(self.sizes) > 1:
                break
        return reach

    def tune(self) -> None:
        for _ in range(_WARMUP):
            self._step(self.chains, self.generator)

    def tune_beside_twin(self) -> None:
        """Tune, while a twin that is restored part of the way through takes the same steps."""
        for _ in range(_WARMUP // 3):
            self._step(self.chains, self.generator)
        self.twin.load_state_dict(copy.deepcopy(self.chains.state_dict()))
        twin_generator = torch.Generator().set_state(self.generator.get_state())
        for _ in range(_WARMUP - _WARMUP // 3):
            z = self._step(self.chains, self.generator)[0]
            if not torch.equal(z, self._step(self.twin, twin_generator)[0]):
                raise AssertionError(
                    "a restored sampler took other steps: draw all random numbers from the "
                    "generator, and name all that changes in `stateful`"
                )

    def _run(self, start: Tensor, step_size: float) -> tuple[Tensor, float]:
        """Where a few steps lead, and the share of them that left a chain where it was."""
        self.chains.sampler.step_size = step_size
        self.chains.move({"z": start.clone()})
        z, stayed, spent = start, [], 0
        for _ in range(_STEPS):
            before, (z, gradients) = z, self._step(self.chains, self.generator)
            stayed.append(self.problem.moves(before, z) == 0)
            if (spent := spent + gradients) > _GRADIENTS:
                break
        return z, float(torch.cat(stayed).float().mean())

    @staticmethod
    def _step(chains: Chains, generator: torch.Generator) -> tuple[Tensor, int]:
        """The new z, and the gradients that it took."""
        info = chains.step(generator)
        z = chains.state.z.clone()
        if info.acceptance.shape != (_CHAINS,):
            raise AssertionError("acceptance must have one value for each chain")
        if not z.isfinite().all():
            raise AssertionError(
                "the chains drift to values that are not finite: the sampler accepts proposals "
                "that it must reject"
            )
        return z, info.gradients

    def _check_modes(self, z: Tensor) -> None:
        moved = z - self.exact
        if self.problem.moves(self.problem.gaussian.project(moved), moved).max() > _ROUNDING:
            raise AssertionError(
                "the chains leave the prior's `modes`: pass each move through "
                "`target.gaussian.project`"
            )

    def _cause(self, drift: Tensor, rejected: float) -> str:
        """Name the fault, by finding a density that the sampler does keep."""
        for weights, ignored in _IGNORED.items():
            if self._keeps(weights):
                return f"the sampler ignores {ignored}. Accept or reject by `target.potential`"
        if not rejected:
            return "the sampler accepts every proposal. Accept or reject with `torchpet.metropolis`"
        if drift[0] > 0:
            return (
                "their energy rises. Check that the acceptance ratio is not reversed (its log is "
                "the old energy less the new), and that it leaves out no term"
            )
        return (
            "their energy does not rise. Check the acceptance ratio, and the proposal's part in it"
        )

    def _keeps(self, weights: tuple[int, ...]) -> bool:
        start = self.problem.draws(self.generator, weights)
        sizes = {*self.sizes, min(_LARGE_STEPS[0], self.chains.sampler.largest_step_size)}
        drifts = (self.problem.drift(start, self._run(start, size)[0]) for size in sorted(sizes))
        return all(drift.abs().max() <= _DRIFT for drift in drifts)
