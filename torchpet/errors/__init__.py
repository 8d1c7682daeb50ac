"""Refusing bad input: the error, the warning, and checks of numbers and sizes."""

from torchpet.errors.input import InputError, InputWarning, integer, number

__all__ = ["InputError", "InputWarning", "integer", "number"]
