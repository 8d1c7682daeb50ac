"""Tables in text, as programs and spreadsheets in any locale save them."""

import csv
import re
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.io.files import read_text

_MOST_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,]*(e[-+]?\d+)?|nan|inf(inity)?)|true|false", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(\s\d{3})+([.,]\d+)?")  # thousands grouped by spaces
# A line that starts with a spreadsheet's error, such as #N/A, is no comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t]))")
_TRUTH_VALUES = {"true": "1", "false": "0"}

_Row = tuple[int, list[str]]  # a line's number and its cells


def read_table(path: Path, *, below_thousand: bool = False) -> np.ndarray:
    """Read rows of numbers, skipping comments, blank lines, titles and row numbers.

    If its fractions are known to be ``below_thousand``, the mark in 1,234 is decimal.
    """
    lines = _lines(path)
    delimiter = _delimiter([line for _, line in lines])
    rows = _without_labels([(n, _cells(line, delimiter)) for n, line in lines])
    if not rows:
        raise InputError("it has no rows of numbers. Save the array alone, one row a line.")
    first, width = rows[0][0], len(rows[0][1])
    for n, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {n} has {len(cells)} values, but line {first} has {width}. "
                "Every row needs the same number; the file may be cut short."
            )
    if not below_thousand:
        _refuse_thousands(rows, delimiter)
    table = np.array([[_number(cell, n) for cell in cells] for n, cells in rows])
    _refuse_scales(table)
    return table


def read_rows(path: Path) -> list[_Row]:
    """Read rows of text, which may differ in length: each line's number, and its cells.

    The delimiter is the one that parts the most lines, and white space only if no other does.
    """
    lines = [(n, line) for n, line in _lines(path) if not re.fullmatch(r'"?sep=."?', line)]
    if any("\0" in line or len(line) > csv.field_size_limit() for _, line in lines):
        raise InputError("it is not a table in text. Save it as CSV.")
    parted = {mark: sum(len(_cells(line, mark)) > 1 for _, line in lines) for mark in "\t;|,"}
    delimiter = max(parted, key=parted.__getitem__) if any(parted.values()) else " "
    return [(n, _cells(line, delimiter)) for n, line in lines]


def _lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    text = read_text(path, _MOST_BYTES).replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    numbered = enumerate(text.splitlines(), 1)
    return [
        (n, line) for n, line in numbered if re.search(r"\w", line) and not _COMMENT.match(line)
    ]


def _delimiter(lines: list[str]) -> str:
    """Judge by the last lines, since the first may be a title. A space means any white space."""
    last = lines[len(lines) // 2 :][-20:]
    for delimiter in ";\t|":
        if last and all(delimiter in line.strip() for line in last):
            return delimiter
    if any(re.search(r'\d"?\s+"?[-+.\d]', line) for line in last[-1:]):
        return " "
    one_column = len(lines) > 2 and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in last)
    return ";" if one_column else ","


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    cells = ["".join(cell.split()) if _SPACED.fullmatch(cell) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop titles and column names above the numbers, and an empty or counting column beside."""
    heading: list[str] = []
    start = 0
    for _, cells in rows:
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        words = sum(map(bool, cells)) - numbers
        is_title = words >= numbers or (words and len(cells) < len(rows[-1][1]))
        if not is_title and not _is_column_numbers(cells, rows[-1][1]):
            break
        heading, start = cells, start + 1
    rows = rows[start:]
    while rows and not any(cell for _, cells in rows for cell in cells[:1]):
        rows = [(n, cells[1:]) for n, cells in rows if cells[1:]]
        heading = heading[1:]
    if rows and len(heading) == len(rows[0][1]) + 1 > 3:
        raise InputError(
            f"line {rows[0][0]} has one value fewer than the line of names above it. "
            "Fill in or remove the last column."
        )
    if rows and len(heading) == len(rows[0][1]) > 1 and not heading[0]:
        return [(n, cells[1:]) for n, cells in rows]
    return rows


def _is_column_numbers(cells: list[str], last: list[str]) -> bool:
    """Whether a row is 0, 1, 2, ..., as pandas writes above an array, or heads row labels."""
    if cells is last:
        return False
    if not cells[0] and last[:1] != [""]:
        return cells[1:] in ([str(i + k) for i in range(len(cells) - 1)] for k in (0, 1))
    return len(cells) > 4 and cells == [str(i) for i in range(len(cells))]


def _refuse_thousands(rows: list[_Row], delimiter: str) -> None:
    """Refuse 1,234 or 1.234 among whole numbers, where the mark may group thousands."""
    for mark in ",." if delimiter in ";\t" else ",":
        marked = [(n, cell) for n, cells in rows for cell in cells if mark in cell]
        among_whole = len(marked) < sum(len(cells) for _, cells in rows)
        if marked and among_whole and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
            n, cell = marked[0]
            raise InputError(
                f"line {n} has {cell!r}, where the mark may be decimal or may group thousands. "
                "Save the numbers without grouping."
            )


def _refuse_scales(table: np.ndarray) -> None:
    """Refuse a first row or column that alone counts in even steps, as angles or indices do."""

    def is_scale(values: np.ndarray) -> bool:
        steps = np.diff(np.nan_to_num(values, posinf=0, neginf=0))
        return bool(steps[0]) and np.allclose(steps, steps[0], rtol=0.02, atol=0)

    for name, lines in (("row", table), ("column", table.T)):
        if len(lines) > 1 and len(lines[0]) > 6:
            if is_scale(lines[0, 1:]) and not is_scale(lines[1, 1:]):
                raise InputError(
                    f"its first {name} goes in even steps, like labels and unlike data. "
                    f"Remove that {name}, or save the array as .npy if it is data."
                )


def _number(cell: str, line: int) -> float:
    try:
        return float(_TRUTH_VALUES.get(cell.lower(), cell).replace(",", "."))
    except ValueError:
        found = repr(cell[:20]) if cell else "an empty cell"
        raise InputError(
            f"line {line} has {found} where a number belongs. Save the array alone, with plain "
            "numbers in every cell."
        ) from None
