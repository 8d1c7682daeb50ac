"""Objects that remember how they were made, so that a stored run can make them again."""

import copy
import inspect
from abc import ABCMeta
from typing import Any

import numpy as np

from torchpet.errors import InputError, number

AUTO = "auto"


def auto_or_number(name: str, value: object, **limits: float) -> float | None:
    """A setting that may be left to the run; None stands for ``auto``."""
    try:
        return None if isinstance(value, str) and value == AUTO else number(name, value, **limits)
    except InputError as error:
        raise InputError(str(error).replace("must be a", "must be auto or a")) from None


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.number)


def _plain_attributes(thing: object) -> dict[str, Any]:
    public = {name: value for name, value in vars(thing).items() if name != "_as_constructed"}
    return {name: copy.deepcopy(value) for name, value in public.items() if _is_plain(value)}


class _Remembering(ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        made = super().__call__(*args, **kwargs)
        object.__setattr__(made, "_as_constructed", _plain_attributes(made))
        return made


class Configurable(metaclass=_Remembering):
    """Keeps the constructor's arguments, defaults included, in ``settings``."""

    settings: dict[str, Any]
    _as_constructed: dict[str, Any]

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
        object.__setattr__(self, "settings", settings)
        return self


def set_later(thing: Configurable) -> dict[str, Any]:
    """The attributes that hold numbers or text, and were set after the constructor returned."""
    before, now = thing._as_constructed, _plain_attributes(thing)
    return {k: v for k, v in now.items() if k not in before or repr(before[k]) != repr(v)}
