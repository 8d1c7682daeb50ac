"""The other samplers, on the frozen posterior of a stored run. Each prints one line of JSON.

    python -m experiments.speed.rivals {baseline,pyro,skrock} RUN SECONDS

All three use the plain PyTorch twins with their hand-written gradients, and a preconditioner that
is diagonal in the cosine basis. The peers start from settled chains, free of charge.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpet as tp
from torchpet.analysis.diagnostics import diagnose
from torchpet.analysis.maps import in_object
from torchpet.io.runs.checkpoint import read_state
from torchpet.kernels.chains import inner, normal
from torchpet.kernels.layout import plain_twins
from torchpet.kernels.separable import blur
from torchpet.model.assembly import assemble
from torchpet.model.target import Target
from torchpet.sampling.deflation import Deflation
from torchpet.state import Stateful

CHAINS, STEPS = 8, 24


class Cosine(Stateful):
    """K = 1 / (the mean square of the gradient), smoothed over neighbouring cosine modes."""

    stateful = ("curvature", "scales")
    deflation = Deflation()

    def __init__(self, gaussian: Any) -> None:
        self.gaussian, self.curvature, self.scales = gaussian, torch.zeros(0), torch.zeros(0)

    def __call__(self, gradient: Tensor) -> Tensor:
        return self.gaussian.synthesise(self.scales**2 * self.gaussian.analyse(gradient))

    def draw(self, like: Tensor, generator: torch.Generator) -> Tensor:
        return self.gaussian.synthesise(self.scales * normal(like.shape[1:], like, generator))

    def learnt(self, gradient: Tensor, rate: float) -> "Cosine":
        squares = self.gaussian.analyse(gradient).square().mean(0)
        self.curvature = self.curvature.lerp(squares, rate) if len(self.curvature) else squares
        self.scales = blur(self.curvature[None], [1.0, 1.0])[0].rsqrt()
        return self

    def deflated(self, *_: Any) -> "Cosine":
        """A careful script would not."""
        return self


class Baseline(tp.HMC):
    """Plain leapfrog with a fixed number of steps."""

    warmup = 60

    def setup(self, target: Any) -> None:
        super().setup(target)
        self.preconditioner = Cosine(target.gaussian)

    def step(self, state: Any, generator: torch.Generator) -> tuple[Any, Any]:
        size = self.step_size * (1 - 0.3 * float(torch.rand((), generator=generator)))
        velocity = self.preconditioner.draw(state.z, generator)
        z, momentum = state.z, state.gradient * (-size / 2)
        for step in range(STEPS):
            z = z.add(self.preconditioner(momentum).add_(velocity), alpha=size)
            if step < STEPS - 1:
                momentum.sub_(self.target.gradient(z), alpha=size)
        end = self.init(z)
        momentum.sub_(end.gradient, alpha=size / 2)
        kinetic = inner(momentum, self.preconditioner(momentum).add_(velocity, alpha=2)) / 2
        return tp.metropolis(state, end, state.energy - end.energy - kinetic, generator, STEPS)


def baseline(run: tp.Result, seconds: float) -> dict[str, Any]:
    engine = tp.Engine(chains=CHAINS, max_seconds=seconds)
    sampler = Baseline(target_acceptance=0.7)
    return tp.reconstruct(run.scan, sampler=sampler, engine=engine, model_from=run.folder).summary


class Preconditioned:
    """The posterior in coordinates x, with z = K^½ x."""

    def __init__(self, run: tp.Result) -> None:
        state = read_state(run.folder / "checkpoint" / "state.safetensors")["run"]
        self.posterior = assemble(run.scan)
        self.posterior.load_state_dict(state["posterior"])
        self.target, z = Target(self.posterior), state["warm_up"]["stage"]["chains"]["at"]["z"]
        self.gaussian, cosine = self.target.gaussian, Cosine(self.target.gaussian)
        cosine.learnt(self.target.gradient(z), 1.0)
        self.scales, self.start = cosine.scales, self.gaussian.analyse(z) / cosine.scales

    def z(self, x: Tensor) -> Tensor:
        return self.gaussian.synthesise(self.scales * x.float())

    def gradient(self, x: Tensor) -> Tensor:
        return self.scales * self.gaussian.analyse(self.target.gradient(self.z(x)))

    def energy(self, x: Tensor) -> Tensor:
        """For one chain, with the hand-written gradient passed on to autograd."""
        value, slope = self.target.energy_and_gradient(self.z(x.detach()[None]))
        return value[0] + ((x - x.detach()) * self.scales * self.gaussian.analyse(slope)[0]).sum()

    def sample(self, advance: Callable[[], Tensor], until: float) -> np.ndarray:
        draws = []
        while time.monotonic() < until or len(draws) < 4:
            draws.append(self.posterior.reparametrization(self.z(advance().detach())).numpy())
        return np.stack(draws, axis=1)


def figures(draws: np.ndarray) -> dict[str, Any]:
    ess, rhat = diagnose(draws.reshape(*draws.shape[:2], -1))
    return {"ess_min": float(ess.min()), "rhat_max": float(rhat.max())}


def pyro(run: tp.Result, seconds: float) -> dict[str, Any]:
    from pyro.infer import NUTS

    until, problem, warmup = time.monotonic() + seconds, Preconditioned(run), 30
    kernel = NUTS(
        potential_fn=lambda point: problem.energy(point["x"]),
        step_size=0.1,
        adapt_mass_matrix=False,
        max_tree_depth=7,
    )
    point = kernel.initial_params = {"x": problem.start[0].clone()}
    kernel.setup(warmup)

    def advance() -> Tensor:
        point.update(kernel.sample(point))
        return point["x"][None]

    for _ in range(warmup):
        advance()
    return figures(problem.sample(advance, until))


def skrock(run: tp.Result, seconds: float) -> dict[str, Any]:
    from types import SimpleNamespace

    from deepinv.sampling import SKRockIterator

    until, problem, stages, eta = time.monotonic() + seconds, Preconditioned(run), 10, 0.05
    state = {"x": problem.start[:CHAINS]}
    here, probe = problem.gradient(state["x"]), torch.randn_like(state["x"])
    for _ in range(20):  # power iteration, for the gradient's Lipschitz constant
        probe = probe / probe.flatten(1).norm(dim=1)[:, None, None]
        probe = problem.gradient(state["x"] + probe) - here
    lipschitz = float(probe.flatten(1).norm(dim=1).max())
    # Half of the stable step, and no more than the bulk of the modes can be resolved with.
    step = min(((stages - 0.5) ** 2 * (2 - 4 * eta / 3) - 1.5) / lipschitz / 2, 0.5)
    settings = {"step_size": step, "alpha": 1, "inner_iter": stages, "eta": eta, "sigma": 0}
    iterator = SKRockIterator(settings)
    whole = SimpleNamespace(grad=lambda x, *_: problem.gradient(x))
    nothing = SimpleNamespace(grad=lambda *_: 0)

    def advance() -> Tensor:
        state.update(iterator(state, None, None, whole, nothing, 0))
        return state["x"]

    draws = problem.sample(advance, until)
    inside = in_object(run.mean)
    shift = ((draws.mean((0, 1)) - run.mean) / run.sd)[inside]
    return figures(draws) | {
        "mean_error": float(np.sqrt(np.mean(shift**2))),
        "sd_ratio": float(np.median((draws.std((0, 1)) / run.sd)[inside])),
    }


if __name__ == "__main__":
    name, folder, seconds = sys.argv[1:]
    rival = {"baseline": baseline, "pyro": pyro, "skrock": skrock}[name]
    with plain_twins():
        print(json.dumps(rival(tp.load(Path(folder)), float(seconds))))
