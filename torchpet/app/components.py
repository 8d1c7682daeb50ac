"""Building the components that a config names."""

import inspect
from collections.abc import Mapping
from typing import Any

from torchpet.app.config import Config
from torchpet.app.messages import unknown_setting
from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.io.images import read_on_grid
from torchpet.jobs.recipe import Recipe, find_class
from torchpet.state.settings import AUTO


def build(config: Config, group: str, grid: Grid | None = None) -> Any:
    """Make a group's object. A ``prior.mean`` that names a file is read only given a grid."""
    section = config.values.get(group)
    if not isinstance(section, dict) or not isinstance(section.get("_target_"), str):
        raise InputError(f"{group}._target_ must name a class.")
    options = _options(config, group, parameters(find_class(section["_target_"])))
    mean = options.get("mean")
    if group == "prior" and isinstance(mean, str) and mean != AUTO:
        try:
            options["mean"] = 0.0 if grid is None else read_on_grid(mean, grid)
        except InputError as error:
            raise InputError(f"prior.mean is auto, a number or an image. {error}") from None
    return Recipe({group: {**options, "_target_": section["_target_"]}}, {}, []).build(group)


def parameters(kind: type) -> dict[str, inspect.Parameter]:
    """The keywords that a class takes, following ``**kwargs`` up to its bases."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__:
        if "__init__" in vars(base):
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            named = [p for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
            found = {p.name: p for p in named} | found
            if all(p.kind is not p.VAR_KEYWORD for p in own):
                break
    return found


def _options(config: Config, group: str, taken: Mapping[str, inspect.Parameter]) -> dict[str, Any]:
    """The group's keys, less those left over from the built-in that ``_target_`` replaces."""
    shipped, section = config.shipped(group), config.values[group]
    replaced = section["_target_"] != shipped.get("_target_")
    required = {name for name, p in taken.items() if p.default is p.empty}
    options = {}
    for key, value in section.items():
        left_alone = replaced and key in shipped and f"{group}.{key}" not in config.typed
        if key == "_target_" or (left_alone and key not in taken):
            continue
        if key not in taken:
            raise unknown_setting(f"{group}.{key}", [f"{group}.{name}" for name in taken])
        if not left_alone or value != shipped[key] or key in required:
            options[key] = value
    if missing := sorted(required - options.keys()):
        raise InputError(f"{section['_target_']} needs {missing[0]}: add {group}.{missing[0]}=...")
    return options
