"""The names of labels, from a FreeSurfer look-up table or a BIDS ``dseg.tsv``."""

import csv
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

from torchpet.errors import InputError, InputWarning
from torchpet.io.files import existing, naming, read_text

_MOST_BYTES = 16 * 2**20
_WHOLE = re.compile(r"([-+]?\d{1,10})(?:[.,]0+)?")
_COMMENT = re.compile(r'[ \t"]*#(?![0-9a-fA-F]{6}"?[\t;,])')  # a row may begin with its colour
_DELIMITERS = "\t;,| "
_FORMS = "Give a FreeSurfer look-up table, or a BIDS dseg.tsv with the columns index and name."

_Line = tuple[int, str]  # its number and its text


def read_names(source: str | os.PathLike[str] | Mapping[int, str]) -> dict[int, str]:
    """Names by label, from a file or a mapping."""
    if isinstance(source, Mapping):
        return {_key(label): _tidy(str(name)) for label, name in source.items()}
    path = existing(os.fspath(source) if isinstance(source, os.PathLike) else source)
    text = read_text(path, _MOST_BYTES).rstrip("\x1a")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = [(n, line) for n, line in numbered if re.search(r"\w", line)]
    lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    names: dict[int, str] = {}
    with naming(path):
        if "\0" in text:
            raise InputError(f"it is not a text file. {_FORMS}")
        for n, index, name in _entries(lines):
            if not (whole := _WHOLE.fullmatch(index)):
                raise InputError(f"line {n} has {index[:20]!r} where a label belongs. {_FORMS}")
            if names.setdefault(label := int(whole[1]), name) != name:
                raise InputError(f"line {n} gives label {label} a second name. Keep one of them.")
        if not any(names.values()):
            raise InputError(f"it names no label. {_FORMS}")
    if not text.isascii() and text.encode("cp1252", "replace") in path.read_bytes():
        message = f"{path} is not UTF-8, so it was read as Western European. Check the names."
        warnings.warn(message, InputWarning, stacklevel=2)
    return {label: name for label, name in names.items() if name not in ("", "n/a")}


def _key(label: Any) -> int:
    if isinstance(label, Integral) or (isinstance(label, str) and label.isdecimal()):
        return int(label)
    raise InputError(f"The names must be keyed by label, a whole number; got {label!r}.")


def _entries(lines: list[_Line]) -> Iterator[tuple[int, str, str]]:
    """Each entry's line, label and name. Any title above the table is skipped."""
    for start, (_, line) in enumerate(lines):
        for delimiter in _DELIMITERS:
            heading = [cell.lower() for cell in _cells(line, delimiter)]
            if "index" in heading and "name" in heading:
                columns = heading.index("index"), heading.index("name")
                for n, row in lines[start + 1 :]:
                    cells = _cells(row, delimiter)
                    if any(cells[len(heading) :]):
                        raise InputError(
                            f"line {n} has more cells than the heading. Put the name in quotes."
                        )
                    cells += [""] * len(heading)
                    yield n, cells[columns[0]], cells[columns[1]]
                return
            if "index" in heading and len(heading) > 1 and delimiter != " ":
                raise InputError(f"it has a column index, but no column name. {_FORMS}")
    begun = False
    for n, line in lines:
        index, name = _look_up_entry(line)
        if begun := begun or bool(_WHOLE.fullmatch(index)):
            if _WHOLE.fullmatch(name.partition(" ")[0]) and not re.search(r"[^\d\s.]", name[:7]):
                raise InputError(f"line {n} has numbers where a name belongs. {_FORMS}")
            yield n, index, name


def _look_up_entry(line: str) -> tuple[str, str]:
    """``label name [R G B A]``, parted by white space or as a spreadsheet saves it."""
    line = re.sub(r"\s#.*", "", line).strip().lstrip(";,")
    mark = re.match(r'"?[-+]?\d+"?\s*([;,|])', line)
    cells = _cells(line, mark[1]) if mark else _cells(_tidy(line), " ")
    index, *words = [cell for cell in cells if cell] or [""]
    for colours in (4, 3):
        if len(words) > colours and all(map(_WHOLE.fullmatch, words[-colours:])):
            return index, " ".join(words[:-colours])
    return index, " ".join(words)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        raise InputError(f"it has a line that is too long. {_FORMS}") from None
    return list(map(_tidy, cells))


def _tidy(text: str) -> str:
    """One line, with no control characters."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())
