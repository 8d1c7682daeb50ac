"""Composing the config with Hydra, and putting its complaints into plain words."""

import copy
import inspect
import os
import pkgutil
import re
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchpet.app.messages import unknown_setting
from torchpet.app.objectives import DIRECTIONS, direct
from torchpet.app.overrides import for_hydra, key_of, keys_set_by
from torchpet.app.sources import lenient_files
from torchpet.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
#: A wheel has the configs inside the package, and a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_EXTRAS = {"joblib": "launcher", "submitit": "launcher", "optuna": "sweeper"}
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.\[\]-]+)")


@dataclass(frozen=True)
class Config:
    """A job's settings as plain data, the keys that the user typed, and those in a ``${...}``."""

    values: dict[str, Any]
    typed: list[str]
    referred: set[str]

    @classmethod
    def of(cls, config: DictConfig, hydra: DictConfig | None = None) -> "Config":
        if hydra is None:
            with in_force(config):
                return cls.of(config, config.hydra)
        task = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        OmegaConf.copy_cache(config, task)
        values = cast(dict, OmegaConf.to_container(task, resolve=True, throw_on_missing=True))
        for key in ("data", "simulation"):
            if not isinstance(values.get(key, {}), dict):
                raise InputError(f"{key} must hold settings. Indent them under `{key}:`.")
        typed = cast(list, OmegaConf.to_container(hydra.overrides.task))
        written = {**_as_written(task), "hydra": _as_written(hydra)}
        return cls(values, list(map(key_of, typed)), set(references(written)))


@contextmanager
def in_force(config: DictConfig) -> Iterator[None]:
    """Have ``${hydra:...}`` resolve outside a job as it does in one."""
    holder = HydraConfig.instance()
    before = holder.cfg
    holder.set_config(config)
    try:
        yield
    finally:
        holder.cfg = before


def parameters(kind: type) -> dict[str, bool]:
    """The keywords that a class takes, and whether it needs each. ``**kwargs`` go to its bases."""
    found: dict[str, bool] = {}
    for base in kind.__mro__:
        if "__init__" in vars(base):
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            named = [p for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
            found = {p.name: p.default is p.empty for p in named} | found
            if all(p.kind is not p.VAR_KEYWORD for p in own):
                break
    return found


class _Repository(ConfigRepository):
    def __deepcopy__(self, memo: dict[int, Any]) -> "_Repository":
        """Hydra copies it for each composition, and then at most replaces its list of sources."""
        return copy.copy(self)


class _Loader(ConfigLoaderImpl):
    """Composes as Hydra does, then drops what is left of a built-in that ``_target_`` replaces.

    Runs, the jobs of a sweep and ``--cfg`` all compose here, so what is shown is what is given.
    """

    #: What ``${now:...}`` gave when the command's folder was named, for all that is composed later.
    resolved: dict[str, Any] | None = None

    def __init__(self, search_path: ConfigSearchPath) -> None:
        super().__init__(search_path)
        self.repository = _Repository(search_path)
        self._first: tuple[tuple[str | None, list[str]], DictConfig] | None = None

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        """Composing is slow, so the config that tells a run from a sweep is used once more."""
        asked, first, self._first = (config_name, list(overrides)), self._first, None
        if first is not None and first[0] == asked:
            parsed, config = OverridesParser.create().parse_overrides(overrides), first[1]
            self.validate_sweep_overrides_legal(parsed, run_mode, from_shell)
        else:
            config = self._composed(*asked, run_mode, from_shell, validate_sweep_overrides)
            # A sweep may leave a group's choice open, which a single run must refuse.
            choices = _as_written(config.hydra.runtime.choices).values()
            if not validate_sweep_overrides and "???" not in choices:
                self._first = asked, copy.deepcopy(config)
        if self.resolved is not None:
            OmegaConf.set_cache(config, self.resolved)
        return config

    def _composed(self, *args: Any) -> DictConfig:
        # The dotted keys that a shipped file set last, each with the class that the file names.
        self._shipped: dict[str, str | None] = {}
        self._built_in: dict[str, str] = {}  # that class, by group
        self._stated: set[str] = set()  # keys of a sweeper's direction that the user set
        config = super().load_configuration(*args)
        for override in _as_written(config.hydra.overrides)["hydra"]:
            self._stated.update(keys_set_by(override))
        direct(config, self._stated)
        for override in _as_written(config.hydra.overrides)["task"]:
            for key in keys_set_by(override):
                self._shipped.pop(key, None)
        written = _as_written(config)
        referred = set(references(written))
        for group, built_in in self._built_in.items():
            section = written.get(group)
            if isinstance(section, dict) and section.get("_target_", built_in) != built_in:
                taken = _parameters_of(str(config[group]["_target_"]), group)
                for name in section.keys() - {"_target_"}:
                    if f"{group}.{name}" not in referred and self._left_over(group, name, taken):
                        with open_dict(config[group]):
                            del config[group][name]
        return config

    def _left_over(self, group: str, name: str, taken: dict[str, bool]) -> bool:
        if (key := f"{group}.{name}") not in self._shipped:
            return False
        # A built-in's default stays where the class has none; a shipped experiment's, if it fits.
        return not taken.get(name) if self._shipped[key] else name not in taken

    def _load_single_config(self, default: Any, repo: Any) -> ConfigResult:
        file = super()._load_single_config(default, repo)
        content = cast(DictConfig, file.config)
        if default.config_path == "hydra/config":
            # With any main config. Hydra would overwrite the record of a run that we then refuse.
            content.hydra.output_subdir = None
        written = _as_written(content)
        if not file.provider.endswith("sweeper") and file.provider not in ("ax", "nevergrad"):
            self._stated |= DIRECTIONS.keys() & set(_dotted(written))
        for group, section in written.items():
            if not isinstance(section, dict):
                continue
            if file.path != f"file://{CONF}":
                for name in section:
                    self._shipped.pop(f"{group}.{name}", None)
                continue
            self._shipped |= {f"{group}.{name}": section.get("_target_") for name in section}
            if "_target_" in section:
                self._built_in[group] = section["_target_"]
        return file


def _parameters_of(target: str, group: str) -> dict[str, bool]:
    """As ``parameters``. A built-in's are read from its file, which spares importing PyTorch."""
    for file in (CONF / group).glob("*.yaml"):
        keys = yaml.safe_load(file.read_text(encoding="utf-8"))
        if keys.pop("_target_", None) == target:
            return {name: value == "???" for name, value in keys.items()}
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return parameters(pkgutil.resolve_name(target))
    except (ImportError, AttributeError, TypeError, ValueError):
        return {}  # building the class will say what is wrong


def _as_written(config: DictConfig) -> dict[str, Any]:
    return cast(dict, OmegaConf.to_container(config, resolve=False))


def _dotted(values: Any, prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")


def references(value: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """The dotted keys that a config's interpolations name, and the keys that hold those."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from references(item, (*path, str(key)))
    elif isinstance(value, str):
        for dots, name in _REFERENCE.findall(value):
            parts = [*(path[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", name)]
            yield from (".".join(parts[: end + 1]) for end in range(len(parts)))


@dataclass(frozen=True)
class Command:
    """One command line of a Hydra app."""

    hydra: Hydra
    options: Namespace
    overrides: list[str]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        config = self.hydra.compose_config(self.options.config_name, list(overrides), RunMode.RUN)
        if getattr(self.options, "command", None) == "simulate" and "out" not in list(config):
            with open_dict(config):
                config.out = None  # a run's own config has none
        return config

    def folder(self, config: DictConfig, key: str) -> str:
        """Resolve the name of a folder, to the time of day that Hydra will then use too."""
        with in_force(config):
            name = str(OmegaConf.select(config, key, throw_on_missing=True))
        cast(_Loader, self.hydra.config_loader).resolved = OmegaConf.get_cache(config)
        return name

    def show(self) -> None:
        options = self.options
        package = "simulation" if (options.command, options.cfg) == ("simulate", "job") else None
        self.hydra.show_cfg(
            options.config_name,
            self.overrides,
            options.cfg,
            options.package or package,
            options.resolve,
        )


@contextmanager
def opened(options: Namespace) -> Iterator[Command]:
    """Start Hydra on the built-in configs and the user's own."""
    version.setbase("1.3")
    OmegaConf.register_new_resolver("given", lambda value: value is not None, replace=True)
    search_path = create_config_search_path(f"file://{CONF}")
    if options.config_dir is not None:
        folder = Path(options.config_dir).expanduser().absolute()
        if not os.path.isdir(folder):
            raise InputError(f"--config-dir {options.config_dir} is not a folder. Check the path.")
        # Ahead of the built-in configs, so that a file with the name of one takes its place.
        search_path.prepend("command-line", f"file://{folder}", anchor="main")
    overrides = for_hydra(options.overrides)
    with lenient_files():
        command = Command(Hydra("torchpet", _Loader(search_path)), options, overrides)
    GlobalHydra.instance().initialize(command.hydra)
    try:
        with lenient_files():
            yield command
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _refusal(error, command) from None
    except RecursionError as error:
        frames = traceback.walk_tb(error.__traceback__)
        if not any(frame.f_code.co_name == "create_defaults_list" for frame, _ in frames):
            raise
        raise InputError(
            "A config's `defaults` lead back to itself. A file with a built-in's name takes its "
            "place, so give it another name to build on the built-in."
        ) from None
    except ValueError as error:
        if not str(error).startswith("Config group override must be"):
            raise
        groups = command.hydra.list_all_config_groups()
        chosen = " ".join(text for text in overrides if key_of(text) in groups)
        raise InputError(f"In {chosen}: a group takes the name of a choice. See --help.") from None
    finally:
        GlobalHydra.instance().clear()


def _refusal(error: Exception, command: Command) -> InputError:
    text = str(error)
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{error.full_key} has no default. Give it: {error.full_key}=...")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        extra = next((name for name in _EXTRAS if choice.startswith(name)), None)
        if extra and not any(option.startswith(extra) for option in error.options):
            package = f"hydra-{extra}-{_EXTRAS[extra]}"
            return InputError(f"{group}={choice} needs `pip install {package}`.")
        return InputError(f"There is no {group}={choice}. Choose from {', '.join(error.options)}.")
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        sweep = " To sweep over several, add -m." if command.options.command == "run" else ""
        return InputError(f"{found[1]} is neither one value nor a file that exists.{sweep}")
    if found := re.match(r"Could not override '(.*?)'", text):
        return unknown_setting(found[1], _known_keys(command))
    cause = error.__cause__ if isinstance(error, HydraException) else None
    lines = [part.partition("\n")[0] for part in (text, str(cause or ""))]
    if isinstance(error, yaml.YAMLError):
        lines = ["A config file is not valid YAML:", " ".join(text.split())]
    elif isinstance(error, OmegaConfBaseException) and error.full_key:
        lines = [f"{error.full_key}:", lines[0]]
    return InputError(" ".join(lines).strip())


def _known_keys(command: Command) -> list[str]:
    """The keys that there are with the groups that the command line chose."""
    groups = command.hydra.list_all_config_groups()
    chosen = [text.partition(",")[0] for text in command.overrides if key_of(text) in groups]
    try:
        return [*groups, *_dotted(_as_written(command.compose(chosen)))]
    except HydraException:
        return list(groups)
