"""Building the components that a config names."""

from typing import Any

from torchpet.app.config import Config, parameters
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
    options = _checked(section, group, config)
    mean = options.get("mean")
    if group == "prior" and isinstance(mean, str) and mean != AUTO:
        try:
            options["mean"] = 0.0 if grid is None else read_on_grid(mean, grid)
        except InputError as error:
            raise InputError(f"prior.mean is auto, a number or an image. {error}") from None
    return Recipe({group: options}, {}, []).build(group)


def _checked(value: Any, key: str, config: Config) -> Any:
    """The setting, with the arguments of each class in it held against what that class takes."""
    if isinstance(value, list):
        return [_checked(item, f"{key}.{index}", config) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    if "_target_" in value:
        value = {**_arguments(value, key, config), "_target_": value["_target_"]}
    return {name: _checked(item, f"{key}.{name}", config) for name, item in value.items()}


def _arguments(section: dict[str, Any], key: str, config: Config) -> dict[str, Any]:
    """A class's keys, less any that are there only for other keys to refer to."""
    if not isinstance(section["_target_"], str):
        raise InputError(f"{key}._target_ must name a class.")
    taken = parameters(find_class(section["_target_"]))
    for name in section:
        if name not in (*taken, "_target_") and f"{key}.{name}" not in config.referred:
            raise unknown_setting(f"{key}.{name}", [f"{key}.{known}" for known in taken])
    if missing := sorted(name for name, needed in taken.items() if needed and name not in section):
        raise InputError(f"{section['_target_']} needs {missing[0]}: add {key}.{missing[0]}=...")
    return {name: value for name, value in section.items() if name in taken}
