"""The angles and bins of a scan, from its file, the user's options and a convention."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchpet.errors import InputError
from torchpet.io.scans.scan_file import ScanFile, Source
from torchpet.io.scans.sinograms import axis_order
from torchpet.scan.checks import as_vector, checked_angles, checked_positions


@dataclass(frozen=True)
class Convention:
    """How a program lays out its sinograms."""

    stack_order: tuple[int, int, int]  # the axes that hold planes, views and bins
    angle_unit: str
    angle_sign: int
    centre: Callable[[int], float]  # the index of s = 0 among so many bins
    image_side: Callable[[int], int] | None = None  # if so many bins are each one pixel wide

    def order(self, dimensions: int) -> tuple[int, ...]:
        """The transpose that gives ``([planes,] views, bins)``."""
        if dimensions == 3:
            return self.stack_order
        return (0, 1) if self.stack_order[1] < self.stack_order[2] else (1, 0)


# scikit-image and MATLAB turn an image about the centre of one pixel, so only a grid with an odd
# side has its pixels where the original's were.
CONVENTIONS = {
    "torchpet": Convention((0, 1, 2), "radians", 1, lambda n: (n - 1) / 2),
    "stir": Convention((0, 1, 2), "degrees", -1, lambda n: n // 2),
    "skimage": Convention((0, 2, 1), "degrees", 1, lambda n: n // 2, lambda n: n | 1),
    "matlab": Convention(
        (2, 1, 0), "degrees", 1, lambda n: (n - 1) // 2, lambda n: int((n - 3) / math.sqrt(2)) | 1
    ),
}


@dataclass(frozen=True, eq=False)
class Layout:
    """The lines of a scan. ``order`` turns the stored counts to ``shape``."""

    convention: Convention
    order: tuple[int, ...]
    shape: tuple[int, ...]
    angles: np.ndarray
    positions: np.ndarray
    length_unit: str


def read_layout(
    file: ScanFile,
    stored_shape: tuple[int, ...],
    convention: str | None,
    angles: Source,
    angle_unit: str | None,
    bin_positions: Source,
) -> Layout:
    """Take what the options list, or else the file, and leave the rest to the convention."""
    if file.is_interfile and not (convention is None and angles is None and angle_unit is None):
        raise InputError(
            "an Interfile header gives its own geometry. "
            "Leave out data.convention, data.angles and data.angle_unit."
        )
    if bin_positions is not None and file.bin_size is not None:
        raise InputError("Set data.bin_positions or data.bin_size, not both.")
    preset = CONVENTIONS[choice("data.convention", convention or "torchpet", tuple(CONVENTIONS))]

    if (listed := file.array("angles", angles)) is not None:
        listed = as_vector("angles", listed)
    elif convention is None:
        raise InputError(
            "it gives no angles. Set data.convention to torchpet, stir, skimage or matlab for "
            "views evenly spaced over 180 degrees, or give data.angles."
        )
    evenly_spaced = file.bin_size is not None and not file.is_interfile
    positions = None if evenly_spaced else file.array("bin_positions", bin_positions)
    if positions is not None:
        positions = checked_positions(positions)
    elif file.bin_size is None and preset.image_side is None:
        raise InputError(
            "it gives no bin_positions. Set data.bin_size in mm for evenly spaced bins, "
            "or give data.bin_positions."
        )

    views, bins = (None if values is None else len(values) for values in (listed, positions))
    order = axis_order(stored_shape, views, bins, preset.order(len(stored_shape)))
    shape = tuple(stored_shape[axis] for axis in order)
    length_unit = file.text("length_unit") or "mm"
    if positions is None:
        positions = (np.arange(shape[-1]) - preset.centre(shape[-1])) * (file.bin_size or 1.0)
        length_unit = "mm" if file.bin_size else "pixel"
    radians = _view_angles(listed, shape[-2], angle_unit, preset)
    return Layout(preset, order, shape, radians, positions, length_unit)


def choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    """Return a setting that is one of a few words, or refuse it by name."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def _view_angles(
    given: np.ndarray | None, views: int, unit: str | None, convention: Convention
) -> np.ndarray:
    """The angles in torchpet's geometry: those given, or even steps over half a turn."""
    if given is None:
        return convention.angle_sign * np.arange(views) * np.pi / views
    if (
        choice("data.angle_unit", unit or convention.angle_unit, ("radians", "degrees"))
        == "degrees"
    ):
        if len(given) > 1 and np.abs(given).max() <= 2 * np.pi:
            raise InputError(
                f"angles run from {given.min():g} to {given.max():g}, which looks like radians. "
                "Set data.angle_unit=radians."
            )
        given = np.radians(given if np.ptp(given) <= 360 else given % 360)
    return checked_angles(convention.angle_sign * given)
