"""An image from a file, in torchpet's orientation."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Image:
    """Values shaped ``([plane,] row, column)``, and where they lie.

    Columns grow toward the patient's left, rows toward the back and planes toward the head.
    ``affine`` maps ``(column, row, plane, 1)`` to NIfTI's world axes in mm; it is None for a
    format with no geometry. ``unit`` is that of the values, if the file names it.

    ``names`` are those that a file of labels has. ``step`` is the distance between the values
    that a file of scaled integers can hold. An image that lies in a scanner's frame has
    ``scanner_axes``: the signs that took it to the world, which are a guess unless its
    ``position_is_stated``. ``origin_in_doubt`` marks a format in which STIR has its own origin.
    ``kvp`` is a CT's tube voltage, if all its slices state the same.
    """

    values: np.ndarray
    affine: np.ndarray | None = None
    unit: str | None = None
    names: dict[int, str] = field(default_factory=dict)
    step: float = 0.0
    scanner_axes: np.ndarray | None = None
    position_is_stated: bool = False
    origin_in_doubt: bool = False
    kvp: float | None = None

    @property
    def volume(self) -> np.ndarray:
        """The values as ``(plane, row, column)``, even if there is one plane."""
        return self.values.reshape(-1, *self.values.shape[-2:])

    @property
    def voxel_size(self) -> tuple[float, float, float] | None:
        """The distance in mm between planes, between rows and between columns."""
        if self.affine is None:
            return None
        column, row, plane = np.linalg.norm(self.affine[:3, :3], axis=0).tolist()
        return plane, row, column
