"""DICOM segmentations: binary, fractional and label maps."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.grid.image import Image
from torchpet.io.images.dicom_files import frames_of, items, plane_of, tag
from torchpet.io.images.masks import Mask
from torchpet.io.images.slices import normal_of
from torchpet.io.images.structures import Slab, assembled, chosen, gaps_of


def read_segments(path: Path, header: Any, name: str | None) -> Image:
    """Each segment under its own number. Planes that have no frame are empty."""
    every = {int(x.SegmentNumber): str(x.get("SegmentLabel") or "") for x in header.SegmentSequence}
    names = chosen({label: own for label, own in every.items() if label}, name)
    planes = [plane_of(header, i) for i in range(int(header.get("NumberOfFrames") or 1))]
    corner, steps = planes[0]
    if not all(np.allclose(own, steps, atol=1e-3) for _, own in planes):
        raise InputError("its frames differ in size or orientation. Export it as NIfTI.")
    positions = np.array([position for position, _ in planes])
    heights = positions @ normal_of(steps)
    shifts = np.rint((positions - corner) @ np.linalg.pinv(steps)).astype(int)  # as under a tilt
    corner, shifts = corner + shifts.min(axis=0) @ steps, (shifts - shifts.min(axis=0))[:, ::-1]
    thickness, slabs, blurred = _spacing(header, heights), [], False
    for frame, stored in enumerate(frames_of(header)):
        if header.get("SegmentationType") == "LABELMAP":
            parts = {k: stored == k for k in np.unique(stored).tolist() if k}
        else:
            full = int(header.get("MaximumFractionalValue") or 1)
            blurred |= bool(((stored > 0) & (stored < full)).any())
            parts = {_segment(header, frame, every): stored >= full / 2}
        for label, inside in parts.items():
            if inside.any() and (name is None or label in names):
                mask = Mask.of(label, np.pad(inside, [(n, 0) for n in shifts[frame]]))
                slabs.append(Slab(mask, heights[frame], thickness))
    if blurred:
        message = f"{path} is fractional. A voxel belongs to a segment from a fraction of one half."
        warnings.warn(message, InputWarning, stacklevel=2)
    shape = tuple((shifts.max(axis=0) + [header.Rows, header.Columns]).tolist())
    return assembled(path, slabs, names, corner, steps, shape)


def _segment(header: Any, frame: int, every: dict[int, str]) -> int:
    found = items(header, frame, "SegmentIdentification")
    if not found and len(every) > 1:
        raise InputError("a frame has no ReferencedSegmentNumber. Export it again.")
    return int(found[0].ReferencedSegmentNumber) if found else next(iter(every))


def _spacing(header: Any, heights: np.ndarray) -> float:
    """Empty frames are usually left out, so the distance between frames is only a bound."""
    least = float(gaps_of(heights.tolist()).min(initial=np.inf))
    if spacing := abs(float(tag(header, 0, "PixelMeasures", "SpacingBetweenSlices", 0))):
        return least if least < 0.8 * spacing and least > 0.2 * spacing else spacing
    thickness = float(tag(header, 0, "PixelMeasures", "SliceThickness", 0))
    if not thickness and least == np.inf:
        raise InputError("it has no SliceThickness, so it cannot be placed. Export it as NIfTI.")
    return thickness if thickness and least > 1.75 * thickness else least
