"""An image from a file, in torchpet's orientation."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Image:
    """Values shaped ``([plane,] row, column)``, and where they lie.

    Columns grow toward the patient's left, rows toward the back and planes toward the head.
    ``affine`` maps ``(column, row, plane, 1)`` to NIfTI's world axes in mm; it is None for a
    format with no geometry. ``unit`` is that of the values, if the file names it.
    """

    values: np.ndarray
    affine: np.ndarray | None = None
    unit: str | None = None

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
