"""Telling what a user's module was given by its constructor from what was put into it later."""

from collections.abc import Iterator
from typing import Any

from torch import nn

#: What every module has, and the record of its arguments and of its construction.
BOOKKEEPING = {"settings", "_as_constructed", "_first_contents", *vars(nn.Module())} - {"training"}


def is_users(kind: type) -> bool:
    """Whether a class is from outside torchpet."""
    return kind.__module__.partition(".")[0] != "torchpet"


def attributes(thing: object) -> dict[str, Any]:
    """Apart from a module's parameters, buffers and submodules."""
    return {name: value for name, value in vars(thing).items() if name not in BOOKKEEPING}


def hooks(module: nn.Module) -> list[Any]:
    """The functions that PyTorch calls around its ``forward``."""
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def contents(module: nn.Module) -> Iterator[object]:
    """The objects that a module and its submodules hold, apart from their parameters."""
    for part in module.modules():
        yield from (*part.children(), *part.buffers(recurse=False), *hooks(part))
        yield from attributes(part).values()
