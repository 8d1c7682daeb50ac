"""Objects that remember how they were made, so that a stored run can make them again."""

import inspect
from typing import Any

from torchpet.errors import InputError, number

AUTO = "auto"


def auto_or_number(name: str, value: object, **limits: float) -> float | None:
    """A setting that may be left to the run; None stands for ``auto``."""
    try:
        return None if isinstance(value, str) and value == AUTO else number(name, value, **limits)
    except InputError as error:
        raise InputError(str(error).replace("must be a", "must be auto or a")) from None


class Configurable:
    """Keeps the constructor's arguments, defaults included, in ``settings``."""

    settings: dict[str, Any]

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
