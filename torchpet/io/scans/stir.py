"""STIR's projection data: the geometry of a cylindrical PET scanner, rebinned to planes."""

from pathlib import Path

import numpy as np

from torchpet.errors import InputError, integer
from torchpet.errors.limits import MAX_SIDE, check_size
from torchpet.io.files import naming
from torchpet.io.interfile import Header

_AXIAL, _VIEW, _BIN = "axialcoordinate", "view", "tangentialcoordinate"


def read_projection_data(path: Path, bin_size: float | None = None) -> dict[str, np.ndarray]:
    """Read an ``.hs`` header and its data under the keys of a scan file.

    Oblique sinograms are added to the plane midway between their rings (single-slice rebinning),
    and ``factors`` counts the pairs of rings in each plane. ``patient_axes`` turns STIR's x, y
    and z to the world's. ``bin_size`` stands in for the header's, for arc-corrected data.
    """
    with naming(path):
        header = Header(path)
        _refuse_unsupported(header)
        axes = {header.word(f"matrix axis label [{i}]", ""): i for i in (3, 2, 1)}
        if set(axes) != {_AXIAL, _VIEW, _BIN} or header.word("matrix axis label [4]") != "segment":
            raise InputError(
                "its axes are not STIR's segment, view, axial coordinate and tangential "
                "coordinate. Convert it with STIR, or pass the sinogram as an array."
            )
        views, bins = (header.integer(f"matrix size [{axes[name]}]") for name in (_VIEW, _BIN))
        planes, pairs, spacing = _rebinning(header, f"matrix size [{axes[_AXIAL]}]")
        shape = (len(pairs), views, bins)
        check_size("the rebinned sinogram", shape)
        stored = header.data(sum(map(len, planes)) * views * bins)
        angles, positions = _angles(header, views), _positions(header, bins, bin_size)
        scale = header.number("image scaling factor [1]", 1, above=0)

        counts, start = np.zeros(shape), 0
        for targets in planes:
            sizes = {_AXIAL: len(targets), _VIEW: views, _BIN: bins}
            segment = stored[start : start + len(targets) * views * bins]
            segment = segment.reshape([sizes[name] for name in axes])
            with np.errstate(all="ignore"):
                counts[targets] += segment.transpose([list(axes).index(name) for name in sizes])
            start += segment.size
        counts *= scale
        factors = np.broadcast_to(pairs[:, None, None], shape)
        return {
            "counts": counts[0] if len(counts) == 1 else counts,
            "factors": factors[0] if len(counts) == 1 else factors,
            "angles": angles,
            "bin_positions": positions,
            "plane_spacing": np.array(spacing),
            "patient_axes": header.patient_axes(),
        }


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
    if (
        header.integer("matrix size [5]", 1) > 1
        or header.integer("%number of TOF time bins", 1) > 1
    ):
        raise InputError(
            "it is time-of-flight (TOF) data, which is not supported. "
            "Sum the TOF bins first, for example with STIR's SSRB."
        )
    geometry = header.text("scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)", "")
    if geometry.lower() not in ("", "cylindrical"):
        raise InputError(
            f"its scanner is non-cylindrical (geometry {geometry[:30]!r}), which is not "
            "supported. Pass the counts as an array, with your own model as operator=matrix."
        )
    if header.has("%SMS-MI version number"):
        raise InputError("it is Siemens' Interfile, which is not supported. Convert it with STIR.")


def _rebinning(header: Header, axial_key: str) -> tuple[list[np.ndarray], np.ndarray, float]:
    """The planes of each segment's sinograms, each plane's pairs of rings, and the spacing."""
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
    # Four times the distance from the scanner's centre, in rings. A segment that joins several
    # ring differences has a sinogram every half ring, and any other has one every ring.
    places = [
        (2 * np.arange(size) - (size - 1)) * (1 if low < high else 2)
        for size, low, high in zip(sizes, lows, highs, strict=True)
    ]
    occupied = np.unique(np.concatenate(places))
    steps = np.unique(np.diff(occupied)) if len(occupied) > 1 else [4]
    if len(steps) > 1 or steps[0] == 1:
        raise InputError("its segments do not fall on evenly spaced planes. Rebin it with STIR.")
    planes = [np.searchsorted(occupied, place) for place in places]

    rings = header.integer("number of rings")
    pairs = np.zeros(len(occupied))
    for place, targets, low, high in zip(places, planes, lows, highs, strict=True):
        total, difference = place[:, None] // 2 + rings - 1, np.arange(low, high + 1)
        inside = np.abs(total - (rings - 1)) + np.abs(difference) <= rings - 1
        pairs[targets] += np.maximum((inside & ((total + difference) % 2 == 0)).sum(axis=1), 1)
    return planes, pairs, 10 * header.number("distance between rings (cm)", above=0) * steps[0] / 4


def _angles(header: Header, views: int) -> np.ndarray:
    detectors = header.integer("number of detectors per ring")
    offset = np.radians(header.number("view offset (degrees)", 0))
    mashing, remainder = divmod(detectors, 2 * views)
    if not remainder:
        offset += np.pi * (mashing - 1) / detectors
    return -(np.arange(views) * np.pi / views + offset)  # STIR's y points down


def _positions(header: Header, bins: int, bin_size: float | None) -> np.ndarray:
    index = np.arange(bins) - bins // 2
    if "arccorrect" in header.word("applied corrections", "arc correction"):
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
    radius = header.number("inner ring diameter (cm)", above=0) / 2
    radius += header.number("average depth of interaction (cm)", 0)
    return 10 * radius * np.sin(index * np.pi / detectors)
