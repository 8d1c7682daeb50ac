"""Components that are given as a list, or by name."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from torchpet.errors import InputError


def by_name(key: str, given: Any, kind: type[nn.Module], prefix: str) -> nn.ModuleDict:
    """The instances of ``kind`` that the setting ``key`` holds, named by their place if need be.

    The ``prefix`` keeps the names apart from the methods of the dictionary.
    """
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, Sequence) else [] if given is None else [given]
        given = {str(place): part for place, part in enumerate(listed)}
    for name, part in given.items():
        if not isinstance(part, kind):
            raise InputError(
                f"{key} must hold instances of torchpet.{kind.__name__}; got {part!r}."
            )
        if "." in str(name):
            raise InputError(f"The name of a {prefix} cannot hold a dot; got {name!r}.")
    return nn.ModuleDict({f"{prefix} {name}": part for name, part in given.items()})
