"""The pixel grid of an image, and where it lies in the world."""

from dataclasses import dataclass, field

import numpy as np

from torchpet.errors import InputError, integer, number
from torchpet.errors.limits import MAX_SIDE, check_size


def checked_affine(affine: np.ndarray) -> np.ndarray:
    """Return a 4 x 4 map from voxel indices to the world as float64, or refuse it."""
    affine = np.array(affine, dtype=np.float64)
    if (
        affine.shape != (4, 4)
        or not (np.abs(affine) < 1e12).all()
        or not np.allclose(affine[3], [0, 0, 0, 1])
        or np.linalg.matrix_rank(affine[:3, :3]) < 3
    ):
        raise InputError(
            "The affine must be an invertible 4 x 4 matrix whose last row is 0, 0, 0, 1. "
            "Check the voxel sizes and the orientation."
        )
    return affine


def centred_affine(shape: tuple[int, ...], voxel_size: tuple[float, float, float]) -> np.ndarray:
    """The affine of an image about the origin; ``voxel_size`` is by column, row and plane."""
    steps = np.array(voxel_size) * [-1, -1, 1]
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = -steps * (np.array((*shape[::-1], 1)[:3]) - 1) / 2
    return affine


def subsampled(
    affine: np.ndarray, first: tuple[float, float, float], step: tuple[float, float, float]
) -> np.ndarray:
    """The affine of a grid whose voxel i lies at ``first + step * i`` of another's indices."""
    change = np.diag([*step, 1.0])
    change[:3, 3] = first
    return affine @ change


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid of ``(rows, columns)`` or ``(planes, rows, columns)`` with square pixels.

    The scanner's axis passes through its centre: x = (column - (W-1)/2) h and
    y = ((H-1)/2 - row) h. ``placement`` is the NIfTI affine, if a file gave one.
    """

    shape: tuple[int, ...]
    pixel_size: float = 1.0
    plane_spacing: float = 1.0
    placement: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if np.ndim(self.shape) != 1 or len(self.shape) not in (2, 3):
            raise InputError(f"A grid is ([planes,] rows, columns); got {self.shape!r}.")
        names = ("The number of planes", "image_size", "image_size")[-len(self.shape) :]
        shape = tuple(
            integer(name, n, least=1, most=MAX_SIDE)
            for name, n in zip(names, self.shape, strict=True)
        )
        check_size("The image", shape)
        object.__setattr__(self, "shape", shape)
        for name in ("pixel_size", "plane_spacing"):
            object.__setattr__(self, name, number(name, getattr(self, name), above=0))
        if self.placement is not None:
            object.__setattr__(self, "placement", checked_affine(self.placement))

    @property
    def is_volume(self) -> bool:
        """Whether it has more than one plane."""
        return len(self.shape) == 3 and self.shape[0] > 1

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbours along each axis of an image."""
        return (self.plane_spacing, self.pixel_size, self.pixel_size)[-len(self.shape) :]

    @property
    def affine(self) -> np.ndarray:
        """The map from ``(column, row, plane, 1)`` to NIfTI's world axes (right, front, head).

        With no ``placement``, the centre is the origin, and columns grow toward the patient's
        left, rows toward the back and planes toward the head.
        """
        if self.placement is not None:
            return self.placement
        return centred_affine(self.shape, (self.pixel_size, self.pixel_size, self.plane_spacing))

    def resized(self, rows: int, columns: int, pixel_size: float) -> "Grid":
        """A grid with the same centre and planes, and other pixels."""
        placement = self.placement
        if placement is not None:
            step = pixel_size / self.pixel_size
            first_row = (self.shape[-2] - 1 - step * (rows - 1)) / 2
            first_column = (self.shape[-1] - 1 - step * (columns - 1)) / 2
            placement = subsampled(placement, (first_column, first_row, 0), (step, step, 1))
        return Grid((*self.shape[:-2], rows, columns), pixel_size, self.plane_spacing, placement)

    def average(self, values: np.ndarray, pixel_size: tuple[float, float]) -> np.ndarray:
        """The mean over each pixel of an image with the same centre, and zero beyond its edge.

        ``pixel_size`` is the image's own, between rows and between columns.
        """
        rows, columns = (
            _overlaps(self.shape[axis], self.pixel_size, values.shape[axis], pixel_size[axis])
            for axis in (-2, -1)
        )
        return rows @ values @ columns.T


def _overlaps(new: int, new_size: float, old: int, old_size: float) -> np.ndarray:
    """The share of each new pixel that each old one covers, along one axis."""
    edges = (np.arange(old + 1) - old / 2) * old_size / new_size + new / 2
    return np.diff(np.clip(edges - np.arange(new)[:, None], 0, 1), axis=1)
