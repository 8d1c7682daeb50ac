"""The warm-up: stages in a row, and the one loop that steps them and applies their choices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpet.model.posterior import Posterior
from torchpet.model.unknowns import Position
from torchpet.sampling.chains import Chains
from torchpet.sampling.sampler import Info
from torchpet.sampling.starts import picked, scattered, spread_as_learnt
from torchpet.state import Stateful

#: Hyperparameters are learnt by chains of their own, so that runs which differ in their seed or
#: their number of chains still sample one posterior, and can be merged.
LEARNING_CHAINS, _LEARNING_SEED = 16, 1903_02075

#: Hyperparameters and learnt maps, by the name of their component.
Values = Mapping[str, Mapping[str, Any]]
Curves = dict[str, Sequence[Sequence[float]]]


class Choice(NamedTuple):
    """A step of a stage: how it went, new hyperparameters, and where chains are to be put."""

    info: Info
    values: Values = {}
    moved: Position | None = None  # all of a position, or a part


class Stage(Stateful):
    """A part of the warm-up, of ``steps`` steps with ``count`` chains. It changes no model itself.

    ``chains`` are the ones whose progress is shown, and whose position the next stage starts
    from. ``notes`` for the user and ``curves`` are collected when it ends.
    """

    stateful: ClassVar[tuple[str, ...]] = ("chains", "taken", "notes", "curves")
    #: Whether it chooses hyperparameters, and so must not depend on the run's seed.
    learns: ClassVar[bool] = False

    def __init__(self, chains: Chains, steps: int, count: int = LEARNING_CHAINS) -> None:
        self.chains, self.steps, self.count, self.taken = chains, steps, count, 0
        self.notes: list[str] = []
        self.curves: Curves = {}

    @property
    def all_chains(self) -> list[Chains]:
        return [self.chains]

    def first_values(self) -> Values:
        """The hyperparameters to begin with."""
        return {}

    def begin(self, position: Position, after: Chains | None) -> None:
        self.chains.start(position, after)

    def advance(self, generator: torch.Generator) -> Choice:
        """Take step number ``self.taken``."""
        return Choice(self.chains.step(generator))


class WarmUp(Stateful):
    """The stages that learn come first, from a fixed seed. The rest start afresh, from ``seed``.

    ``lessons`` and ``curves`` are what the learning has to say, and ``notes`` what the others do.
    """

    stateful = ("stages_left", "stage", "lessons", "notes", "curves", "random")

    def __init__(self, posterior: Posterior, stages: Sequence[Stage], seed: int) -> None:
        self.posterior, self.stages, self._seed = posterior, stages, seed
        self.generator = torch.Generator(posterior.start.device)
        self.on_curve: Callable[..., None] = lambda name, x, y: None
        self.stages_left = len(stages)  # that have not begun
        self.lessons: list[str] = []
        self.notes: list[str] = []
        self.curves: Curves = {}

    @property
    def stage(self) -> Stage:
        return self.stages[max(len(self.stages) - self.stages_left - 1, 0)]

    @property
    def random(self) -> Tensor:
        return self.generator.get_state()

    @random.setter
    def random(self, state: Tensor) -> None:
        self.generator.set_state(state.cpu())

    @property
    def is_done(self) -> bool:
        return not self.stages_left and self.stage.taken >= self.stage.steps

    def step(self) -> Info | None:
        """Take a step, or else begin the next stage."""
        stage = self.stage
        if self.stages_left == len(self.stages) or stage.taken >= stage.steps:
            self._enter(len(self.stages) - self.stages_left)
            return None
        info, values, moved = stage.advance(self.generator)
        stage.taken += 1
        if values or moved:
            self.posterior.update(values)
            gaussian = self.posterior.prior.gaussian
            if moved and gaussian.truncated:  # the kept modes move with the Gaussian
                moved = moved | {"z": gaussian.field(gaussian.whiten(moved["z"]))}
            for chains in stage.all_chains:
                chains.move(chains.position | (moved if moved and chains is stage.chains else {}))
        return info

    def finish(self) -> None:
        """Take all the steps that are left."""
        while not self.is_done:
            self.step()

    def _enter(self, index: int) -> None:
        last = None if self.stages_left == len(self.stages) else self.stage
        stage = self.stages[index]
        if last is not None:
            self._leave()
        self.posterior.update(stage.first_values())
        if last is None or last.learns != stage.learns:
            self.generator.manual_seed(_LEARNING_SEED if stage.learns else self._seed)
            is_near = last is not None or (stage.learns and _cools_slowly(self.posterior))
            start = spread_as_learnt if is_near else scattered
            position = start(self.posterior, stage.count, self.generator)
        else:
            position = picked(last.chains.position, stage.count)
        self.stages_left = len(self.stages) - index - 1
        stage.begin(position, None if last is None else last.chains)
        self.notes += stage.chains.sampler.notes

    def _leave(self) -> None:
        stage = self.stage
        (self.lessons if stage.learns else self.notes).extend(stage.notes)
        self.curves.update(stage.curves)
        for name, (x, y) in stage.curves.items():
            self.on_curve(name, x, y)
        if stage.learns:
            self.posterior.move_centre(stage.chains.position)


def _cools_slowly(posterior: Posterior) -> bool:
    """Whether scattered chains would take dozens of steps to cool, and mislead the learning."""
    has_labels = posterior.anatomy is not None and posterior.anatomy.outlines is not None
    return posterior.prior.grid.is_volume or has_labels
