"""From format 2 to format 3: the names under which a checkpoint keeps its state."""

from collections.abc import Callable, Mapping
from typing import Any

from torchpet.io.runs.migration.learning import restart_learning
from torchpet.io.runs.migration.samplers import with_sampler_names
from torchpet.model.revision import FIRST

Checkpoint = dict[str, Any]

#: Each brings one part of a checkpoint up to date, and is given what the one before it returned.
#: A checkpoint's ``run`` is None if it has to begin its warm-up again, and one that came from
#: format 1 has no ``fingerprint``.
_STEPS: tuple[Callable[[Checkpoint], Checkpoint], ...] = (
    restart_learning,
    with_sampler_names,
)


def from_format_2(old: Mapping[str, Any]) -> Checkpoint:
    """A checkpoint in format 3."""
    checkpoint = {**old, "revision": FIRST}
    for step in _STEPS:
        checkpoint = step(checkpoint)
    return checkpoint
