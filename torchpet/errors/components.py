"""What a component of the model raises when it cannot do what it is asked."""

from torchpet.errors.input import InputError


class NoGradient(InputError, RuntimeError):
    """A component has a value, but autograd cannot differentiate it."""


class NotSetUp(InputError, AttributeError):
    """A component was used before its ``setup``."""
