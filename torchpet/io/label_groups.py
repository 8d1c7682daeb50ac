"""Composite regions as a user writes them: in a file, on a command line or as a mapping."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import existing, naming
from torchpet.io.tables import read_rows

GroupSource = str | os.PathLike[str] | Sequence[str] | Mapping[str, Any]

_FORM = "Give each group a row: its name, and then one label in each cell."
_HEADINGS = ("group", "name", "region"), ("label", "member", "index")


def read_groups(source: GroupSource) -> dict[str, list[Any]]:
    """Each group's labels as they were given, by number or by name.

    Text is a file, or else one group as ``name=label,label``. A sequence has several of either.
    """
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(source, Mapping):
        pairs = source.items()
    else:
        parts = source if isinstance(source, list | tuple) else [source]
        pairs = [pair for part in parts for pair in _pairs(part)]
    groups: dict[str, list[Any]] = {}
    for name, labels in pairs:
        if not isinstance(name, str) or not any(map(str.isalpha, name)):
            raise InputError(f"A group needs a name with a letter in it; got {name!r}.")
        if not (entries := as_entries(labels)):
            raise InputError(f"The group {name!r} has no labels. Give it at least one.")
        groups.setdefault(" ".join(name.split()), []).extend(entries)
    return groups


def as_entries(labels: Any) -> list[Any]:
    """One label or several, as a flat list."""
    if isinstance(labels, np.ndarray):
        return labels.ravel().tolist()
    if isinstance(labels, Iterable) and not isinstance(labels, str | Mapping):
        return [entry for part in labels for entry in as_entries(part)]
    return [] if labels is None else [labels]


def _pairs(part: Any) -> list[tuple[str, list[str]]]:
    if not isinstance(part, str | os.PathLike):
        raise InputError(
            f"Groups are a file, name=label,label or a mapping of names to labels; got {part!r}."
        )
    if isinstance(part, str) and "=" in part and not os.path.exists(os.path.expanduser(part)):
        name, _, labels = part.partition("=")
        return [(name, [label for label in labels.split(",") if label.strip()])]
    path = existing(os.fspath(part))
    with naming(path):
        rows = [(n, [cell for cell in cells if cell]) for n, cells in read_rows(path)]
        if rows and _is_heading(rows[0][1]):
            rows = rows[1:]
        if not rows:
            raise InputError(f"it has no groups. {_FORM}")
        for n, cells in rows:
            if len(cells) < 2 or not any(map(str.isalpha, cells[0])):
                raise InputError(f"line {n} is not a name followed by labels. {_FORM}")
    return [(cells[0], cells[1:]) for _, cells in rows]


def _is_heading(cells: list[str]) -> bool:
    pairs = zip(cells, _HEADINGS, strict=False)
    return len(cells) > 1 and all(cell.lower().startswith(words) for cell, words in pairs)
