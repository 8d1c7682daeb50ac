"""Objects that remember how they were made, so that a stored run can make them again."""

import copy
import inspect
from abc import ABCMeta
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchpet.errors import InputError, number
from torchpet.state.construction import attributes, contents, is_users

AUTO = "auto"


def auto_or_number(name: str, value: object, **limits: float) -> float | None:
    """A setting that may be left to the run; None stands for ``auto``."""
    try:
        return None if isinstance(value, str) and value == AUTO else number(name, value, **limits)
    except InputError as error:
        raise InputError(str(error).replace("must be a", "must be auto or a")) from None


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.number)


def _watched(thing: object) -> dict[str, Any]:
    """Copies of its plain attributes, and the arrays and functions of a sampler themselves.

    Those of a model's component are left to ``has_own_state``.
    """
    is_module = isinstance(thing, nn.Module)
    found = {}
    for name, value in attributes(thing).items():
        if _is_plain(value):
            found[name] = copy.deepcopy(value)
        elif not is_module and (isinstance(value, np.ndarray | Tensor) or inspect.isroutine(value)):
            found[name] = value
    return found


class _Remembering(ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        made = super().__call__(*args, **kwargs)
        object.__setattr__(made, "_as_constructed", _watched(made))
        if isinstance(made, nn.Module) and is_users(cls):
            object.__setattr__(made, "_first_contents", list(contents(made)))
        return made


class Configurable(metaclass=_Remembering):
    """Keeps the constructor's arguments, defaults included, in ``settings``."""

    settings: dict[str, Any]
    _as_constructed: dict[str, Any]
    _has_unnamed_arguments = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        self = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        settings: dict[str, Any] = {}
        try:
            bound = signature.bind_partial(self, *args, **kwargs)
        except TypeError:
            return self  # __init__ is about to say what is wrong
        bound.apply_defaults()
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                settings.update(value)
            elif kind is not inspect.Parameter.VAR_POSITIONAL:
                settings[name] = value
            elif value:
                object.__setattr__(self, "_has_unnamed_arguments", True)
        object.__setattr__(self, "settings", settings)
        return self


def set_later(thing: Configurable) -> dict[str, Any]:
    """The attributes that were set after the constructor returned."""
    before = thing._as_constructed
    return {k: v for k, v in _watched(thing).items() if k not in before or not _same(before[k], v)}


def constructed(module: nn.Module) -> set[int]:
    """The ids of a user's component, and of the objects that its constructor has put into it."""
    return {id(module), *map(id, getattr(module, "_first_contents", ()))}


def has_own_state(thing: Configurable) -> bool:
    """Whether a user's component has more to it than its arguments and plain attributes say.

    That is parameters, which may have been trained or loaded, or objects that were put in later.
    """
    if not (isinstance(thing, nn.Module) and is_users(type(thing))):
        return False
    first = constructed(thing)
    is_altered = any(id(x) not in first and not _is_plain(x) for x in contents(thing))
    return is_altered or next(thing.parameters(), None) is not None


def _same(old: object, new: object) -> bool:
    return repr(old) == repr(new) if _is_plain(new) else old is new
