"""One label image from what people store instead: scaled integers, and a mask a structure."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.grid.image import Image


@dataclass(frozen=True, eq=False)
class Mask:
    """A piece of a structure: ``inside`` marks it within the box that ``where`` cuts out."""

    label: int
    where: tuple[slice, ...]
    inside: np.ndarray

    @classmethod
    def of(cls, label: int, inside: np.ndarray) -> "Mask":
        """Cropped to what it marks, which must be something."""
        from scipy.ndimage import find_objects

        where = find_objects(inside.astype(np.uint8))[0]
        return cls(label, where, inside[where].copy())


def shortened(words: Sequence[str]) -> str:
    return ", ".join(words[:10]) + (f" and {len(words) - 10} more" if len(words) > 10 else "")


def whole_numbers(image: Image) -> Image:
    """Undo the rounding of labels that were stored as scaled integers."""
    if not image.step:
        return image
    whole = np.rint(image.values)
    error = np.abs(image.values - whole).max()
    if error > 1e-3 and image.step > 0.5:
        raise InputError(
            f"its values are stored in steps of {image.step:.3g}, too coarse to tell whole "
            "numbers. Save the labels again as 32-bit integers, with no scaling."
        )
    return replace(image, values=whole) if error < 0.6 * image.step + 1e-3 else image


def joined(path: Path, volumes: np.ndarray) -> np.ndarray:
    """Volumes keep their numbers if no two share one. Masks are numbered by volume, from 1."""
    if len(volumes) == 1:
        return volumes[0]
    whole = volumes.dtype.kind in "biu" or all(
        (np.abs(volume - np.rint(volume)) <= 1e-3).all() for volume in volumes
    )
    if not whole:
        raise InputError(
            "its volumes are not masks of whole numbers. If they are probabilities, give each "
            "voxel the number of its likeliest region."
        )
    found = [sorted({round(x) for x in np.unique(volume).tolist()} - {0}) for volume in volumes]
    numbers = [number for own in found for number in own]
    keep = len(set(numbers)) == len(numbers) and numbers != [1]
    if not keep and max(map(len, found)) > 1:
        raise InputError("it is a series of volumes that share labels. Save one frame by itself.")
    first = 1
    if not keep and _is_background(volumes):
        _warn(f"{path}: its first volume is taken as the background, and the second as label 1.")
        found[0], first = [], 0
    masks = [
        Mask.of(number if keep else first + index, np.abs(volumes[index] - float(number)) < 0.5)
        for index, own in enumerate(found)
        for number in own
    ]
    expected = [] if keep else range(1, first + len(volumes))
    return painted(path, volumes.shape[1:], masks, dict.fromkeys(expected, ""))


def _is_background(volumes: np.ndarray) -> bool:
    """As in one-hot labels: it holds every corner, and all that no other volume does."""
    first = volumes[0] != 0
    corners = first[np.ix_(*[[0, -1]] * first.ndim)]
    return bool(corners.all() and (first != volumes[1:].any(axis=0)).all())


def painted(
    path: Path, shape: tuple[int, ...], masks: Sequence[Mask], names: Mapping[int, str]
) -> np.ndarray:
    """Masks as one image. The smaller of two structures gets what they share, with a warning."""
    sizes: Counter[int] = Counter()
    for mask in masks:
        sizes[mask.label] += int(mask.inside.sum()) * _depth(mask)
    if not sizes:
        raise InputError("it marks no region. Check the file.")
    if max(map(abs, sizes)) >= 2**31:
        raise InputError("labels must be below 2^31. Number the regions afresh.")
    values, cut = np.zeros(shape, np.int32), set()
    for mask in sorted(masks, key=lambda mask: (-sizes[mask.label], -mask.label)):
        box = values[mask.where]
        inside = np.broadcast_to(mask.inside, box.shape)
        cut |= set(np.unique(box[inside]).tolist()) - {0, mask.label}
        box[inside] = mask.label

    def called(labels: set[int]) -> str:
        return shortened([f"{k} ({names[k]})" if names.get(k) else str(k) for k in sorted(labels)])

    if cut:
        gone = cut - set(np.unique(values).tolist())
        _warn(
            f"{path}: its structures overlap, and the smaller gets what two share. These lose "
            f"some: {called(cut)}." + (f" Nothing is left of {called(gone)}." if gone else "")
        )
    if empty := names.keys() - sizes.keys():
        _warn(f"{path}: these structures enclose nothing, and are left out: {called(empty)}.")
    return values


def _depth(mask: Mask) -> int:
    """A plane's mask may stand for several planes."""
    return 1 if mask.inside.ndim == 3 else mask.where[0].stop - mask.where[0].start


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
