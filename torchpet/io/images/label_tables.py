"""The names that come with a label image: in a table within the file, or in BIDS's beside it."""

import contextlib
import html
import io
import math
import re
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

from torchpet.errors import InputError, InputWarning
from torchpet.io.files import parsing
from torchpet.io.images.formats import identify, unzipped
from torchpet.io.images.nifti import read_extensions
from torchpet.io.label_names import read_names

_MOST_BYTES = 16 * 2**20

# An MGH file has a header, the voxels, five numbers of an MR sequence, and then tagged blocks.
_MGH_HEADER, _MGH_SEQUENCE = 284, 20
_MGH_VOXEL_BYTES = {0: 1, 1: 4, 3: 4, 4: 2, 10: 2}
_COLOUR_TABLE, _OLD_REAL_RAS, _OLD_TRANSFORM = 1, 2, 30

_Names = dict[int, str]


def names_of(file: Path, *, renumbered: bool = False) -> _Names:
    """From ``X.tsv`` beside ``X.nii.gz``, or else the file itself, or else its BIDS data set.

    A table within the file goes by the stored values, so it is of no use if they are
    ``renumbered``.
    """
    if not file.is_file():
        return {}
    beside = Path(str(file).removesuffix(".gz")).with_suffix(".tsv")
    if beside != file and beside.is_file() and (names := _from_table(beside)):
        return names
    if not renumbered and (names := _within(file)):
        return names
    inherited = None if beside.exists() else next(_bids_tables(beside), None)
    return _from_table(inherited) if inherited else {}


def _from_table(table: Path) -> _Names:
    try:
        return read_names(table)
    except InputError as error:
        if table.stem.endswith("dseg"):  # any other table may be of something else
            warnings.warn(f"The labels get no names from {error}", InputWarning, stacklevel=2)
        return {}


def _bids_tables(own: Path) -> Iterator[Path]:
    """The tables that apply by BIDS's inheritance: nearest first, then the most specific."""
    *entities, suffix = own.stem.split("_")
    if suffix != "dseg":
        return
    folders = list(own.absolute().parents)
    roots = [n for n, up in enumerate(folders) if (up / "dataset_description.json").is_file()]
    for folder in folders[: roots[0] + 1 if roots else 1]:
        for table in sorted(folder.glob("*dseg.tsv"), key=lambda x: (-x.stem.count("_"), x)):
            if set(table.stem.split("_")) <= {*entities, suffix}:
                yield table


def _within(file: Path) -> _Names:
    kind, file = identify(file)
    with contextlib.suppress(InputError), parsing(file, "a table of names"):
        found = _in_mgh(file) if kind == "mgh" else _in_nifti(file) if kind == "nifti" else {}
        return {label: name for label, name in read_names(found).items() if name}
    message = f"{file} has a damaged table of names, which is left out. Give anatomy.names."
    warnings.warn(message, InputWarning, stacklevel=2)
    return {}


def _in_nifti(file: Path) -> _Names:
    """Extensions are told by their content, since TotalSegmentator's has the code of none."""
    for content in read_extensions(file):
        for read in (_in_caret_xml, _in_afni_attributes, _in_freesurfer_tags):
            if names := read(content):
                return names
    return {}


def _in_caret_xml(content: bytes) -> _Names:
    """Connectome Workbench's ``<Label Key="1" ...>name</Label>``, of the first volume."""
    if b"<CaretExtension" not in content:
        return {}
    if b"<!ENTITY" in content:
        raise InputError("it defines entities, which could expand without bound.")
    table = ElementTree.fromstring(content.strip(b"\0 \t\r\n")).find(".//LabelTable")
    labels = [] if table is None else table.findall("Label")
    return {int(x.get("Key") or x.attrib["Index"]): x.text or "" for x in labels}


def _in_afni_attributes(content: bytes) -> _Names:
    """AFNI keeps a table as escaped text in an attribute, which it may cut into several strings."""
    attributes = dict(
        re.findall(r'atr_name\s*=\s*"(\w+)"[^<>]*>([^<]*)<', content.decode(errors="replace"))
    )

    def text(name: str) -> str:
        return html.unescape("".join(re.findall(r'"([^"]*)"', attributes.get(name, ""))))

    rows = text("VALUE_LABEL_DTABLE").partition(">")[2]
    pairs = re.findall(r'"(-?\d+)"\s+"([^"]*)"', rows)
    for point in text("ATLAS_LABEL_TABLE").split("<ATLAS_POINT")[1:]:
        fields = dict(re.findall(r'\b(VAL|STRUCT)\s*=\s*"([^"]*)"', point))
        pairs.append((fields["VAL"], fields["STRUCT"]))
    return {int(label): html.unescape(name) for label, name in pairs}


def _in_freesurfer_tags(content: bytes) -> _Names:
    """In NIfTI, the tags follow ``>``, an intent and version 1, and each one states its size."""
    if not re.match(rb">..\x01", content, re.S):
        return {}
    tags = io.BytesIO(content[4:] + bytes(32))  # nibabel strips the zeros at the end
    while (tag := _integer(tags)) > 0:
        block = tags.read(_integer(tags, "q"))
        if tag == _COLOUR_TABLE:
            return _colour_table(io.BytesIO(block))
    return {}


def _in_mgh(file: Path) -> _Names:
    with unzipped(file) as stream:
        *shape, kind = struct.unpack(">4x5i", stream.read(24))
        stream.seek(_MGH_HEADER + math.prod(shape) * _MGH_VOXEL_BYTES[kind] + _MGH_SEQUENCE)
        tags = io.BytesIO(stream.read(_MOST_BYTES))
    return _colour_table(tags) if _skip_to_colour_table(tags) else {}


def _skip_to_colour_table(tags: BinaryIO) -> bool:
    """Each other tag is followed by the size of its block, apart from two old ones."""
    with contextlib.suppress(struct.error):  # the tags end
        while (tag := _integer(tags)) > _COLOUR_TABLE:
            code = "i" if tag == _OLD_TRANSFORM else "q"
            tags.read(4 if tag == _OLD_REAL_RAS else _integer(tags, code))
        return tag == _COLOUR_TABLE
    return False


def _colour_table(stream: BinaryIO) -> _Names:
    """FreeSurfer's. Version 1 begins with its length, and its entries are not numbered."""
    first = _integer(stream)
    if numbered := first < 0:
        if first != -2:
            raise InputError(f"its colour table has the unknown version {-first}.")
        _integer(stream)  # one more than the largest label
    _text(stream)  # the file that it came from
    names = {}
    for place in range(_integer(stream) if numbered else first):
        label = _integer(stream) if numbered else place
        names[label] = _text(stream)
        stream.read(16)  # red, green, blue and transparency
    return names


def _integer(stream: BinaryIO, code: str = "i") -> int:
    return struct.unpack(f">{code}", stream.read(struct.calcsize(f">{code}")))[0]


def _text(stream: BinaryIO) -> str:
    (raw,) = struct.unpack(f"{(size := _integer(stream))}s", stream.read(size))
    return raw.partition(b"\0")[0].decode(errors="replace")
