"""Overrides as a user types them in a shell, put into Hydra's grammar."""

import functools
import os
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from torchpet.errors import InputError

_DESTINATIONS = ("out", "hydra.run.dir", "hydra.sweep.dir")
_SOURCES = (
    *("data.path", "data.exam", "operator.path", "simulation.image", "model_from"),
    *("anatomy.labels", "anatomy.image", "anatomy.names", "anatomy.groups"),
)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def keys_set_by(override: str) -> list[str]:
    """The key that it sets and those that hold it; for ``key={a: 1}``, also ``key.a``."""
    parts, parsed = key_of(override).split("."), _parsed(override)
    value = None if parsed is None or parsed.is_sweep_override() else parsed.value()
    inner = [".".join([*parts, str(name)]) for name in value] if isinstance(value, dict) else []
    return [".".join(parts[: end + 1]) for end in range(len(parts))] + inner


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Quote paths that the grammar would reject or misread, and open up a user's own class."""
    own = tuple(
        key.removesuffix("_target_") for key in map(key_of, overrides) if "._target_" in key
    )
    return [("++" if text.startswith(own) else "") + _quoted(text) for text in overrides]


def _quoted(override: str) -> str:
    left, equals, value = override.partition("=")
    if left.startswith("~"):
        return override
    if not equals or _parsed(f"{left}=0") is None:
        raise InputError(f"Cannot use {override!r}. Give key=value, such as data.path=scan.npz.")
    key, parsed = key_of(override), _parsed(override)
    if parsed is not None and isinstance(parsed.value(), QuotedString):
        return override
    if key in _DESTINATIONS or (key in _SOURCES and _exists(value)):
        return f"{left}={quote(os.path.expanduser(value))}"
    if parsed is not None and not (parsed.is_sweep_override() and _exists(value)):
        return override
    values = [value] if _exists(value) else value.split(",")
    return f"{left}={','.join(map(quote, values))}"


@functools.lru_cache(maxsize=256)
def _parsed(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(override)
    except HydraException:
        return None


def _exists(value: str) -> bool:
    """Whether the value names a file, alone or as ``file:key``."""
    return any(os.path.exists(os.path.expanduser(p)) for p in (value, value.rpartition(":")[0]))


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
