"""The contract between a component that has something to learn and the warm-up."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchpet.model.learning.observation import Observation
from torchpet.state import Stateful

_LARGEST_RATIO = 2.0  # in one step: the chains lag behind, so whole steps would overshoot
_SPAN = 3  # steps whose mean is set against that of the three before
_SETTLED = 0.06  # of the log of a precision, per span: 3% of an sd


class Proposal(NamedTuple):
    """What an update wants after a step. The warm-up puts all proposals in force together."""

    #: New hyperparameters and learnt maps of its own component.
    values: Mapping[str, Any] = {}
    #: False asks for the phase to go on.
    is_settled: bool = True
    #: Where the chains' z is to be put, to keep up with the new values.
    z: Tensor | None = None
    #: What the user is to be told.
    notes: tuple[str, ...] = ()


class Update(Stateful):
    """One component's rule for learning, which ``Component.offered_updates`` hands to the warm-up.

    It reads its own component and an :class:`Observation`, and changes neither. Whatever it keeps
    from step to step is named in ``stateful``.
    """

    #: Whether the learning is run for its sake. If not, it only joins one that runs anyway.
    starts_learning: ClassVar[bool] = True
    #: Whether the unknowns' covariances must be fitted afresh for its choice in the selection.
    reads_covariances: ClassVar[bool] = False

    def leaves_to_gaussian(self, seen: Observation) -> float | None:
        """For a term that takes over from the Gaussian: the fraction of Σγ that it leaves to it."""
        return None

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        """``gaussian_fraction`` is what the terms leave to the Gaussian, if any has taken over."""
        raise NotImplementedError

    def closing_notes(self, seen: Observation) -> list[str]:
        """What the user is to be told when the learning ends."""
        return []


class Drift(Stateful):
    """Watches the logarithm of a precision over the last steps."""

    stateful = ("recent",)

    def __init__(self) -> None:
        self.recent: list[float] = []

    def has_stopped(self, log_precision: float, seen: Observation) -> bool:
        """Take in a value, and say whether they change by no more than the noise of Σγ explains."""
        self.recent = [*self.recent, log_precision][-2 * _SPAN :]
        change = abs(sum(self.recent[_SPAN:]) - sum(self.recent[:_SPAN])) / _SPAN
        allowed = _SETTLED + seen.evidence.effective_dof**-0.5
        return len(self.recent) == 2 * _SPAN and change <= allowed


def limited(ratio: float) -> float:
    """The part of a wanted change, new over old, that one step may make."""
    return clip(ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO)


def clip(x: float, least: float, most: float) -> float:
    return min(max(x, least), most)
