"""Config files as people save them: in any usual encoding, and as ``.yaml`` or ``.yml``."""

import copy
import functools
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchpet.errors import InputError
from torchpet.io.files import naming, read_text

_MOST_BYTES = 2**24
_SUFFIXES = (".yaml", ".yml", ".YAML", ".YML", ".yaml.txt")  # the last is Notepad's
_SUFFIX = re.compile(f"({'|'.join(map(re.escape, _SUFFIXES))})$")
_PREAMBLE = re.compile(r"(?:[ \t]*(?:#.*|---[ \t]*|%.*)?\n)*")
_PACKAGE = re.compile(r"^[ \t]*#[ \t]*@package[ \t]+(\S+)", re.MULTILINE)
# Pasting from a web page leaves hard spaces, which YAML would take as part of a key or a value.
_HARD_SPACES = re.compile(
    r"^[ \xa0]+|(?:(?<=[:,#-])|(?<=@package))[ \xa0]+|[ \xa0]+(?=#|$)", re.MULTILINE
)


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's registry takes it for its own class, in a launcher's processes too, by its name."""

    def _file(self, config_path: str) -> Path | None:
        names = [_SUFFIX.sub("", config_path) + suffix for suffix in _SUFFIXES]
        names.sort(key=lambda name: name != config_path)
        return next((f for name in names if os.path.isfile(f := Path(self.path, name))), None)

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def _list_add_result(
        self, files: list[str], file_path: str, file_name: str, results_filter: ObjectType | None
    ) -> None:
        super()._list_add_result(files, file_path, _SUFFIX.sub(".yaml", file_name), results_filter)

    def load_config(self, config_path: str) -> ConfigResult:
        if (file := self._file(config_path)) is None:
            return super().load_config(config_path)
        text = _tidied(read_text(file, _MOST_BYTES))
        with naming(file):
            config = copy.deepcopy(_parsed(text))
        preamble = _PREAMBLE.match(text)
        package = _PACKAGE.search(preamble[0] if preamble else "")
        header = {"package": package[1] if package else None}
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


def _tidied(text: str) -> str:
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").replace("\u200b", ""))
    text = _HARD_SPACES.sub(lambda found: " " * len(found[0]), text.rstrip("\0\x1a"))
    return re.sub(r"[ \t]+$", "", text, flags=re.MULTILINE) + "\n"


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> DictConfig:
    """Cached, since each job of a sweep reads the same files."""
    try:
        config = OmegaConf.load(io.StringIO(text))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        tab = "\t" in "".join(text.split("\n")[line : line + 1])
        problem = "it has a tab. Use spaces" if tab else error.problem
        raise InputError(f"line {line + 1} is not valid YAML: {problem}.") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise InputError(f"it is not a valid config: {str(error).splitlines()[0]}") from None
    if not isinstance(config, DictConfig):
        raise InputError("it holds a list. A config has lines of `key: value`.")
    return config


@contextmanager
def lenient_files() -> Iterator[None]:
    """Have Hydra read every folder on its search path so."""
    types = SourcesRegistry.instance().types
    usual, types["file"] = types["file"], FileConfigSource
    try:
        yield
    finally:
        types["file"] = usual
