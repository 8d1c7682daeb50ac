"""Siemens' Interfile headers, of a list or of a norm."""

import re
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.io.interfile import Header
from torchpet.io.scans.lists.signatures import opening

_OPENING = 2**14  # bytes, which hold all of a list's header
_LIST_WORDS = (b"petlink", b"coincidencelist")
_MMR = ("2008", "siemensmmr", "biographmmr", "mmr")
_ENDS, _SIDES = {"hf": "head_in", "ff": "feet_in"}, {"s": "supine", "p": "prone"}


class SiemensHeader(Header):
    """A header that need not have a closing line, and whose data may have been renamed with it."""

    def __init__(self, path: Path):
        self._values = {}
        try:
            super().__init__(path)
        except InputError:
            if "interfile" not in self._values:
                raise

    def data_file(self) -> Path:
        try:
            return self._data_file()
        except InputError:
            stem = re.sub(r"\.hdr(\.stir)?$", "", self.path.name, flags=re.IGNORECASE)
            if stem != self.path.name and (file := self.path.parent / stem).is_file():
                return file
            raise

    def patient_axes(self) -> np.ndarray:
        if position := self.word("%patient orientation", ""):
            if position[:2] not in _ENDS or position[2:] not in _SIDES:
                raise InputError(
                    f"the patient position {position[:20].upper()!r} is not supported. "
                    "'%patient orientation' must be HFS, HFP, FFS or FFP."
                )
            self._values["patientorientation"] = [_ENDS[position[:2]]]
            self._values["patientrotation"] = [_SIDES[position[2:]]]
        return super().patient_axes()

    def require_mmr(self, kind: str) -> None:
        if self.word("originating system") not in _MMR:
            raise InputError(
                f"it is the {kind} of another scanner, {self.text('originating system')[:40]!r}. "
                "Of Siemens' scanners, only the mMR ('originating system' 2008) is supported."
            )


def is_header(path: Path) -> bool:
    return b"interfile" in _plain_opening(path)


def is_list_header(path: Path) -> bool:
    text = _plain_opening(path)
    return b"interfile" in text and any(word in text for word in _LIST_WORDS)


def header_beside(data: Path) -> Path | None:
    """The header that is named after a list, or else one in its folder that names it."""
    for ending in (".hdr", ".hdr.STIR"):
        if is_list_header(header := data.parent / (data.name + ending)):
            return header
    name = re.escape(b"".join(data.name.encode(errors="replace").lower().split()))
    for header in sorted(data.parent.glob("*.hdr*")):
        if is_list_header(header) and re.search(rb'[=/\\"]' + name, _plain_opening(header)):
            return header
    return None


def _plain_opening(path: Path) -> bytes:
    """In lower case, without spaces or UTF-16's zeros."""
    return b"".join(opening(path, _OPENING).replace(b"\0", b"").lower().split())
