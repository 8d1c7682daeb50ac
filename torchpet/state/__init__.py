"""Objects that can be stored and made again: their arguments, and what changes in a run."""

from torchpet.state.stateful import Stateful

__all__ = ["Stateful"]
