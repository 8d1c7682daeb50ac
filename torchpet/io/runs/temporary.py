"""The folders of runs that were given no place. Each lasts as long as any result in it."""

import tempfile
import weakref
from pathlib import Path

_LIVING: "weakref.WeakValueDictionary[Path, tempfile.TemporaryDirectory[str]]"
_LIVING = weakref.WeakValueDictionary()


def new_folder() -> "tempfile.TemporaryDirectory[str]":
    folder = tempfile.TemporaryDirectory(prefix="torchpet-")
    _LIVING[Path(folder.name).resolve()] = folder
    return folder


def owner(folder: Path) -> object:
    """What keeps this folder alive, if it is temporary."""
    return _LIVING.get(folder.resolve())
