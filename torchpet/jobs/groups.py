"""Finding the labels that a user means, in a composite region or in a reference."""

import difflib
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from torchpet.errors import InputError
from torchpet.grid.labels import Labels
from torchpet.io.label_groups import GroupSource, as_entries, read_groups
from torchpet.jobs.inputs import listing

Groups = Mapping[str, list[int]]

_WHOLE = re.compile(r"\s*([-+]?\d{1,10})(?:[.,]0{1,2})?\s*")  # as a spreadsheet may write it


def groups_for(
    labels: Labels, names: Mapping[int, str], source: GroupSource | None
) -> dict[str, list[int]]:
    """The labels' own groups and those of ``source``, each with its labels in rising order.

    A group may name an earlier one. One with the name of a stored group takes its place.
    """
    groups = dict(labels.groups)
    for name, entries in ({} if source is None else read_groups(source)).items():
        if same := [label for label, title in names.items() if _key(title) == _key(name)]:
            raise InputError(f"The group {name!r} has the name of label {same[0]}. Rename it.")
        groups[name] = labels_meant(entries, labels, names, groups, f"In the group {name!r},")
    return groups


def labels_meant(
    entries: Any, labels: Labels, names: Mapping[int, str], groups: Groups, subject: str
) -> list[int]:
    """The labels that some numbers and names stand for. A refusal begins with ``subject``."""
    listed, found = labels.listed.tolist(), set()
    named = [(name, [label]) for label, name in names.items() if label in listed]
    named += groups.items()
    for entry in as_entries(entries):
        whole = _WHOLE.fullmatch(entry) if isinstance(entry, str) else None
        if whole or not isinstance(entry, str):
            label = int(whole[1]) if whole else entry
            if not isinstance(label, Real) or label not in listed:
                raise InputError(
                    f"{subject} {label} is not a label. Choose from {listing(listed)}."
                )
            found.add(listed[listed.index(label)])
            continue
        matches = [members for name, members in named if name == entry]
        matches = matches or [members for name, members in named if _key(name) == _key(entry)]
        if not matches:
            remedy = _remedy(entry, [name for name, _ in named])
            raise InputError(f"{subject} {entry!r} is not the name of a label or a group. {remedy}")
        found.update(*matches)
    return sorted(found)


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _remedy(entry: str, names: list[str]) -> str:
    if not any(map(str.isalpha, entry)):
        return "Give each label by itself, as a whole number."
    if not names:
        return "The labels have no names: give their numbers, or a table of their names."
    if near := difflib.get_close_matches(entry, names, 1):
        return f"Did you mean {near[0]!r}?"
    return f"The names are {listing(names)}."
