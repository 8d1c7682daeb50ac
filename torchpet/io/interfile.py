"""Interfile headers and their binary data, as STIR writes them."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from torchpet.errors import InputError, integer, number
from torchpet.io.files import parsing, read_text

_BLOCK = 2048  # bytes
_NUMBER_TYPES = {
    "float": ("f", (4, 8)),
    "shortfloat": ("f", (4,)),
    "longfloat": ("f", (8,)),
    "signedinteger": ("i", (1, 2, 4, 8)),
    "unsignedinteger": ("u", (1, 2, 4, 8)),
}

# Which way STIR's x, y and z point along NIfTI's right, front and head.
_PATIENT_AXES = {
    ("headin", "supine"): (-1, -1, -1),
    ("headin", "prone"): (1, 1, -1),
    ("feetin", "supine"): (1, -1, 1),
    ("feetin", "prone"): (-1, 1, 1),
}


def plain(text: str) -> str:
    """A key or a word, without what does not matter in it."""
    return re.sub(r"[\s_!\ufeff]", "", text).lower()


class Header:
    """The ``key := value`` lines of a header. Case, spaces and underscores do not matter."""

    def __init__(self, path: Path):
        self.path = path
        self._values: dict[str, list[str]] = {}
        text = re.sub(r"\\[ \t]*(\r\n|\r|\n)", "", read_text(path, 2**20))
        for line in text.splitlines():
            key, found, value = line.partition(";")[0].partition(":=")
            if found:
                self._values.setdefault(plain(key), []).append(value.strip())
        if "interfile" not in self._values:
            raise InputError("it has no '!INTERFILE :=' line. Name the header, not the data.")
        if "endofinterfile" not in self._values:
            raise InputError(
                "it has no '!END OF INTERFILE :=' line, so it may be cut short. "
                "Copy it again, or add that line if it is whole."
            )

    def has(self, key: str) -> bool:
        """Whether the key is there with a value."""
        return any(self._values.get(plain(key), ()))

    def assume(self, key: str, value: float | None) -> None:
        """Take this as the key's value, or take the key as left out."""
        self._values[plain(key)] = [] if value is None else [str(value)]

    def text(self, key: str, default: str | None = None) -> str:
        """A value as written."""
        values = [value for value in self._values.get(plain(key), ()) if value]
        if len({plain(value) for value in values}) > 1:
            raise InputError(f"the header gives '{key}' different values. Keep one.")
        if values:
            return values[0]
        if default is None:
            raise InputError(f"the header has no '{key}'. Add it, or export the file again.")
        return default

    def word(self, key: str, default: str | None = None) -> str:
        """A value in lower case, with no spaces or underscores."""
        return plain(self.text(key, default))

    def numbers(self, key: str, default: float | None = None) -> list[float]:
        """A number, or a list of them in braces."""
        text = self.text(key, None if default is None else str(default))
        items = text.strip("{} ").split(",") if "{" in text else [text.replace(",", ".")]
        try:
            return [number(key, float(item)) for item in items]
        except ValueError:
            raise InputError(f"'{key}' must be numeric; the header has {text[:40]!r}.") from None

    def number(self, key: str, default: float | None = None, above: float | None = None) -> float:
        """A single number."""
        values = self.numbers(key, default)
        value = values[0] if len(set(values)) == 1 else values
        return number(f"'{key}'", value, above=above, below=1e30)

    def integer(self, key: str, default: int | None = None, least: int = 1) -> int:
        """A single whole number."""
        return integer(f"'{key}'", self.number(key, default), least=least, most=2**40)

    def patient_axes(self) -> np.ndarray:
        """The affine from STIR's x, y and z to the world; as in STIR, head first by default."""
        end = self.word("patient orientation", "unknown")
        side = self.word("patient rotation", "unknown")
        end = "headin" if end in ("unknown", "other", "hfs") else end
        side = "supine" if side in ("unknown", "other") else side
        if (end, side) not in _PATIENT_AXES:
            raise InputError(
                "this patient position is not supported. 'patient orientation' must be head_in "
                "or feet_in, and 'patient rotation' supine or prone."
            )
        return np.diag([*_PATIENT_AXES[end, side], 1.0])

    def data(self, count: int) -> np.ndarray:
        """Map the ``count`` stored values of the binary file, once its size is seen to agree."""
        frames = self.integer("number of time frames", 1, least=0)
        if frames > 1:
            raise InputError(f"it has {frames} time frames. Export one frame by itself.")
        kind, sizes = _NUMBER_TYPES.get(self.word("number format"), ("", ()))
        size = self.integer("number of bytes per pixel")
        order = {"littleendian": "<", "bigendian": ">"}.get(
            self.word("imagedata byte order", "bigendian")
        )
        if size not in sizes or order is None:
            raise InputError(
                "its 'number format', 'number of bytes per pixel' or 'imagedata byte order' is "
                "not supported. Export it as 4-byte floats."
            )
        for key in ("data compression", "data encode"):
            if self.word(key, "none") != "none":
                raise InputError(f"its '{key}' is not supported. Export it as plain binary data.")
        start = _BLOCK * self.integer("data starting block", 0, least=0)
        start = self.integer("data offset in bytes", start, least=0)
        start = self.integer("data offset in bytes [1]", start, least=0)
        file = self._data_file()
        if (actual := file.stat().st_size) != start + count * size:
            raise InputError(
                f"the header describes {start + count * size:,} bytes, but {file.name} has "
                f"{actual:,}. Check the matrix sizes and number format, or copy the data again."
            )
        with parsing(file, "Interfile data"):
            return np.memmap(file, f"{order}{kind}{size}", "r", start, (count,))

    def _data_file(self) -> Path:
        name = self.text("name of data file").strip('"')
        for candidate in (name, PureWindowsPath(name).name):  # the pair may have been moved
            if os.path.isfile(file := self.path.parent / candidate):
                return file
        raise InputError(f"its data file {name[:200]!r} is missing. Put it beside the header.")
