"""Checks for a component or a sampler of your own. Each raises ``AssertionError`` on a fault."""

from torchpet.testing.components import check_component
from torchpet.testing.samplers import check_sampler

__all__ = ["check_component", "check_sampler"]
