"""What a sampler is: a map from (state, generator) to (state, info)."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpet.errors import number
from torchpet.kernels.chains import choose
from torchpet.model.target import Target
from torchpet.state import Stateful
from torchpet.state.settings import AUTO, Configurable, auto_or_number

State = TypeVar("State", bound=NamedTuple)


class Info(NamedTuple):
    """What happened in one step."""

    acceptance: Tensor  # each chain's probability of accepting
    divergences: int = 0  # proposals whose energy was not finite, or far off
    gradients: int = 0  # evaluated for each chain


class Sampler(Configurable, Stateful):
    """A Markov kernel for a batch of chains, which leaves ``self.target`` invariant.

    Its state is a named tuple of tensors with a chain axis, among them ``z`` and ``energy``.
    ``step_size=auto`` is tuned in the warm-up, toward ``target_acceptance``, and frozen after it.
    Whatever else tuning changes must be named in ``stateful``.
    """

    stateful: ClassVar[tuple[str, ...]] = ("step_size",)
    #: The steps of warm-up that ``engine.warmup=auto`` gives.
    warmup: ClassVar[int] = 5000
    first_step_size: ClassVar[float] = 0.01
    largest_step_size: ClassVar[float] = 1e6
    #: Whether its chains must first be brought down into the posterior, as its warm-up is short.
    needs_settling: ClassVar[bool] = False
    #: What ``prepare`` has to tell the user; the run's summary gets it.
    notes: tuple[str, ...] = ()
    target: Target

    def __init__(self, step_size: float | str = AUTO, target_acceptance: float = 0.25) -> None:
        given = auto_or_number("sampler.step_size", step_size, above=0, most=self.largest_step_size)
        self.step_size = given or self.first_step_size
        self.tunes_step_size = given is None
        self.target_acceptance = number(
            "sampler.target_acceptance", target_acceptance, above=0, below=1
        )

    def setup(self, target: Target) -> None:
        """Called first, and again when a run is resumed. An override calls this first."""
        self.target = target

    def prepare(self, z: Tensor) -> Tensor:
        """One-off work before the warm-up. Returns where the chains start."""
        return z

    def init(self, z: Tensor) -> Any:
        """The state of chains that stand at z."""
        raise NotImplementedError

    def step(self, state: Any, generator: torch.Generator) -> tuple[Any, Info]:
        """One transition of every chain. Draw all random numbers from ``generator``."""
        raise NotImplementedError

    @property
    def tuning(self) -> dict[str, float]:
        """The settings in force, to be logged."""
        return {"step_size": self.step_size}

    def adopt(self, state: Any, parameters: Mapping[str, Any]) -> Any:
        """Take new values of attributes from the tuning. Returns the state to go on from."""
        for name, value in parameters.items():
            setattr(self, name, value)
        return state


def metropolis(
    state: State, proposal: State, log_ratio: Tensor, generator: torch.Generator, gradients: int = 0
) -> tuple[State, Info]:
    """Move each chain to its proposal with probability min(1, exp(log_ratio)).

    A ratio that is not finite is a rejection, and is counted.
    """
    finite = log_ratio.isfinite()
    acceptance = torch.where(finite, log_ratio.clamp_max(0).exp(), 0)
    uniform = torch.rand(
        len(finite), generator=generator, dtype=acceptance.dtype, device=finite.device
    )
    accept = uniform < acceptance
    moved = where_accepted(accept, proposal, state)
    return moved, Info(acceptance, len(finite) - int(finite.sum()), gradients)


def where_accepted(accept: Tensor, proposal: State, state: State) -> State:
    """Each chain's proposal if its flag is true, else its state. What one lacks is None."""
    pairs = zip(proposal, state, strict=True)
    return type(state)._make(
        None if a is None or b is None else choose(accept, a, b) for a, b in pairs
    )
