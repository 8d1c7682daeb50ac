"""A failed check is a warning as the scan is read, and one of its notes, so that a run keeps it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchpet.errors import InputWarning

_raised: ContextVar[list[str]] = ContextVar("notes")


def warn_and_note(message: str) -> None:
    _raised.get([]).append(message)
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def collected() -> Iterator[list[str]]:
    """The warnings that are raised within."""
    messages: list[str] = []
    token = _raised.set(messages)
    try:
        yield messages
    finally:
        _raised.reset(token)
