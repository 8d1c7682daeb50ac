"""What segmentations and structure sets share: named structures, drawn on some planes only."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.grid.image import Image
from torchpet.io.images.dicom_files import TO_NIFTI
from torchpet.io.images.masks import Mask, painted, shortened
from torchpet.io.images.slices import normal_of

SAME_PLANE = 0.02  # mm


@dataclass(frozen=True, eq=False)
class Slab:
    """A mask in a plane at some height along the normal, and the thickness that it stands for."""

    mask: Mask
    height: float
    thickness: float


def chosen(names: dict[int, str], name: str | None) -> dict[int, str]:
    """All structures, or those with this name, in which _ stands for any other character."""
    names = {label: " ".join(own.split()) for label, own in names.items()}
    if name is None:
        return names
    keys = {label: re.sub(r"\W", "_", own) for label, own in names.items()}
    if not (found := {k: names[k] for k, key in keys.items() if key.lower() == name.lower()}):
        raise InputError(f"it has no structure {name}. It has {shortened(list(keys.values()))}.")
    return found


def gaps_of(heights: Sequence[float]) -> np.ndarray:
    """The distances between neighbouring planes."""
    gaps = np.diff(np.sort(heights))
    return gaps[gaps > SAME_PLANE]


def assembled(
    path: Path,
    slabs: Sequence[Slab],
    names: dict[int, str],
    corner: np.ndarray,
    steps: np.ndarray,
    shape: tuple[int, ...],
) -> Image:
    """The labels on even planes of this shape. ``corner`` is the first pixel of any such plane."""
    if not slabs:
        raise InputError("it marks no region: its structures are empty, or only points and lines.")
    heights, sizes = np.array([(slab.height, slab.thickness) for slab in slabs]).T
    low, high = (heights - sizes / 2).min(), (heights + sizes / 2).max()
    step = (high - low) / max(round((high - low) / sizes.min()), 1)
    faces = (np.concatenate([heights - sizes / 2, heights + sizes / 2]) - low) / step
    if np.abs(faces - np.rint(faces)).max() > 0.2:
        step /= 4
    count = round((high - low) / step) + 2  # an empty plane at each end shows that nothing is cut
    check_size("the label image", (count, *shape))
    masks = []
    for slab in slabs:
        first, last = (
            math.floor((slab.height + side * slab.thickness / 2 - low) / step + 1.5)
            for side in (-1, 1)
        )
        planes = slice(first, max(last, first + 1))
        masks.append(Mask(slab.mask.label, (planes, *slab.mask.where), slab.mask.inside))
    normal, affine = normal_of(steps), np.eye(4)
    origin = corner + (low - step / 2 - corner @ normal) * normal
    affine[:3] = np.column_stack([*steps, step * normal, origin])
    values = painted(path, (count, *shape), masks, names)
    return Image(values, TO_NIFTI @ affine, names={k: name for k, name in names.items() if name})
