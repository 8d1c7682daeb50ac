"""An ``.hs`` header: the bins of a cylindrical PET scanner, and the values stored for them."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, integer
from torchpet.errors.limits import MAX_SIDE, check_size
from torchpet.io.arrays import SIGNATURES
from torchpet.io.files import parsing
from torchpet.io.interfile import Header
from torchpet.io.scans.stir.flight import flight_bins
from torchpet.io.scans.stir.scanners import complete, depth_of_interaction
from torchpet.physics.sinograms.layout import Segment, Sinograms

_AXIAL, _VIEW, _BIN = "axialcoordinate", "view", "tangentialcoordinate"
_OPENING = 4096  # bytes, within which a header has its first key


class ProjectionData(Sinograms):
    """``bin_size`` stands in for the header's, for arc-corrected data."""

    def __init__(self, path: Path, bin_size: float | None = None) -> None:
        header = Header(path)
        self.path, self.header = path, header
        _refuse_unsupported(header)
        complete(header)
        axes = {header.word(f"matrix axis label [{i}]", ""): i for i in (3, 2, 1)}
        if set(axes) != {_AXIAL, _VIEW, _BIN} or header.word("matrix axis label [4]") != "segment":
            raise InputError(
                "its axes are not STIR's segment, view, axial coordinate and tangential "
                "coordinate. Convert it with STIR, or pass the sinogram as an array."
            )
        self._axes, self.flight = list(axes), flight_bins(header)
        self.times = 1 if self.flight is None else len(self.flight.offsets)
        self.views, self.bins = (header.integer(f"matrix size [{axes[x]}]") for x in (_VIEW, _BIN))
        self.segments = _segments(header, f"matrix size [{axes[_AXIAL]}]")
        self.rings = header.integer("number of rings")
        self.ring_spacing = 10 * header.number("distance between rings (cm)", above=0)
        check_size("its largest segment", self.shape(max(self.segments)))
        sizes = [segment.size * self.views * self.bins for segment in self.segments]
        self._starts = np.cumsum([0, *sizes])
        self._stored = header.data(self.times * sum(sizes)).reshape(self.times, -1)
        self.scale = _scale(header)
        self.angles = _angles(header, self.views)
        self.positions = _positions(header, self.bins, bin_size)

    def stored(self, number: int, time: int = 0) -> np.ndarray:
        """The file's segment of this number, mapped as (axial, view, bin), and not scaled."""
        sizes = dict(zip((_AXIAL, _VIEW, _BIN), self.shape(self.segments[number]), strict=True))
        row = 0 if self.flight is None else self.flight.rows[time]
        values = np.asarray(self._stored[row, self._starts[number] : self._starts[number + 1]])
        values = values.reshape([sizes[name] for name in self._axes])
        return values.transpose([self._axes.index(name) for name in sizes])

    @cached_property
    def radius(self) -> float:
        return _radius(self.header)


def is_interfile(path: Path) -> bool:
    if path.suffix.lower() == ".s":
        raise InputError("it is Interfile's binary data. Name its .hs header instead.")
    if not path.is_file():
        return False
    with parsing(path, "a file"), path.open("rb") as file:
        start = file.read(_OPENING)
    if start.startswith(SIGNATURES):
        return False
    opens = re.search(rb"(^|[\r\n])\W*interfile\s*:=", start.replace(b"\0", b""), re.IGNORECASE)
    return bool(opens) or path.suffix.lower() in (".hs", ".hdr", ".h33")


def _scale(header: Header) -> float:
    """What multiplies the stored values. Counts can have no offset."""
    scale = header.number("image scaling factor", 1, above=0)
    scale = header.number("image scaling factor [1]", scale, above=0)
    if re.match(r"[-+]?[.,]?\d[\d.,e+-]*$", header.word("quantification units", "")):
        units = header.number("quantification units", above=0)
        if 1 not in (scale, units) and not np.isclose(scale, units, rtol=1e-4, atol=0):
            raise InputError(
                "its 'quantification units' and 'image scaling factor' differ. Keep one of them."
            )
        scale = units if scale == 1 else scale
    if header.number("data rescale offset", 0):
        raise InputError("its 'data rescale offset' is not supported. Export it as 4-byte floats.")
    return scale * header.number("data rescale slope", 1, above=0)


def _segments(header: Header, axial_key: str) -> list[Segment]:
    sizes, lows, highs = (
        [integer(f"'{key}'", x, least=least, most=MAX_SIDE) for x in header.numbers(key)]
        for key, least in (
            (axial_key, 1),
            ("minimum ring difference per segment", -MAX_SIDE),
            ("maximum ring difference per segment", -MAX_SIDE),
        )
    )
    segments = header.integer("matrix size [4]")
    if not segments == len(sizes) == len(lows) == len(highs) or np.less(highs, lows).any():
        raise InputError(
            f"its axial sizes and ring differences do not describe {segments} segments. "
            "Export it again."
        )
    return [Segment(*numbers) for numbers in zip(sizes, lows, highs, strict=True)]


def _refuse_unsupported(header: Header) -> None:
    modality, kind = header.word("imaging modality", "pt"), header.word("type of data", "pet")
    if modality in ("nm", "nucmed", "spect") or kind == "tomographic":
        raise InputError("it is SPECT data, which is not supported: torchpet models PET only.")
    if (
        header.word("pet data type", "") == "image"
        or header.word("matrix axis label [1]", "") == "x"
    ):
        raise InputError(
            "it is an image, not a sinogram. Make a scan of it with torchpet simulate."
        )
    geometry = header.text("scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)", "")
    if geometry.lower() not in ("", "cylindrical"):
        raise InputError(
            f"its scanner is non-cylindrical (geometry {geometry[:30]!r}), which is not "
            "supported. Pass the counts as an array, with your own model as operator=matrix."
        )
    if header.has("%SMS-MI version number") or header.integer("%number of TOF time bins", 1) > 1:
        raise InputError("it is Siemens' Interfile, which is not supported. Convert it with STIR.")


def _angles(header: Header, views: int) -> np.ndarray:
    detectors = header.integer("number of detectors per ring")
    offset = np.radians(header.number("view offset (degrees)", 0))
    mashing, remainder = divmod(detectors, 2 * views)
    if not remainder:
        offset += np.pi * (mashing - 1) / detectors
    return -(np.arange(views) * np.pi / views + offset)  # STIR's y points down


def _positions(header: Header, bins: int, bin_size: float | None) -> np.ndarray:
    index = np.arange(bins) - bins // 2
    if re.search("(?<!no)(?<!no[tn])arccorrect", header.word("applied corrections", "arc correct")):
        for key in ("effective central bin size (cm)", "default bin size (cm)"):
            if bin_size is None and header.number(key, 0) > 0:
                bin_size = 10 * header.number(key)
        if bin_size is None:
            raise InputError("it is arc-corrected but gives no bin size. Set data.bin_size, in mm.")
        return index * bin_size
    if bin_size is not None:
        raise InputError(
            "it is not arc-corrected, so its bins are uneven. Leave data.bin_size out."
        )
    detectors = header.integer("number of detectors per ring")
    if bins > detectors:
        raise InputError(f"it has {bins} bins but {detectors} detectors a ring. Check the header.")
    return _radius(header) * np.sin(index * np.pi / detectors)


def _radius(header: Header) -> float:
    radius = header.number("inner ring diameter (cm)", above=0) / 2
    return 10 * (radius + depth_of_interaction(header))
