"""Reading a mu-map from an image file, and judging whether its values are those of tissue."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_SIDE
from torchpet.grid.grid import Grid, subsampled
from torchpet.grid.image import Image
from torchpet.io.files import naming
from torchpet.io.images import on_grid, placed, read_image
from torchpet.io.scans.conventions import CONVENTIONS, Layout, choice
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.scan.mu_map import MuMap

_PER_MM = {"1/cm": 0.1, "1/mm": 1.0}
_TISSUE = (0.0015, 0.04)  # per mm: from less than lung to more than dense bone
_SOFT_TISSUE = (0.006, 0.013)  # per mm at 511 keV, where fat is 0.0087 and water 0.0096


def mu_of_planes(path: str | Path, unit: str | None, grid: Grid, geometry: Layout) -> MuMap:
    """A file, on the planes of a sinogram and as wide as its bins."""
    positions = geometry.positions
    if geometry.length_unit != "mm":
        raise InputError("data.mu_map needs lengths in mm. Set data.bin_size.")
    bare = geometry.convention is CONVENTIONS["stir"] and np.linalg.det(grid.affine) > 0
    per_mm, image = _per_mm(unit), placed(path, read_image(path), grid, bare=bare)
    if image.affine is not None:
        # The bed and the arms attenuate too, even if they lie outside the reconstructed grid.
        reach = 2 * np.abs(positions).max() / grid.pixel_size
        rows, columns = (
            min(n + 2 * math.ceil(max(reach - n, 0) / 2), MAX_SIDE) for n in grid.shape[-2:]
        )
        grid = grid.resized(rows, columns, grid.pixel_size)
    mu = _checked_mu(path, per_mm * on_grid(path, image, grid, least_cover=0), unit)
    return MuMap(mu, grid, source=str(path))


def read_mu_map(path: str | Path, unit: str | None, grid: Grid) -> MuMap:
    """A file, on the scan's grid and as far beyond it as the file reaches."""
    return MuMapFile(path, unit).on(grid)


class MuMapFile:
    """A file that is read once, for any number of grids."""

    def __init__(self, path: str | Path, unit: str | None) -> None:
        self._path, self._unit, self._per_mm = path, unit, _per_mm(unit)
        self._image = read_image(path)

    def on(self, grid: Grid) -> MuMap:
        path, image = self._path, placed(self._path, self._image, grid)
        grid, centre = _grown(grid, image)
        mu = _checked_mu(path, self._per_mm * on_grid(path, image, grid, least_cover=0), self._unit)
        return MuMap(mu, grid, centre, str(path))


def _grown(grid: Grid, image: Image) -> tuple[Grid, np.ndarray]:
    """The grid grown to hold an image that overlaps it, and its new centre as x, y, z."""
    if image.affine is None:
        return grid, np.zeros(3)
    edges = [(-0.5, n - 0.5) for n in image.volume.shape[::-1]]
    corners = np.array(list(itertools.product(*edges, [1])))
    indices = np.linalg.solve(grid.affine, image.affine @ corners.T)[:3]
    low, high = np.ceil(indices.min(axis=1)), np.floor(indices.max(axis=1))
    sizes = np.array((*grid.shape[::-1], 1)[:3])
    room = (MAX_SIDE - sizes) // 2 * [1, 1, len(grid.shape) == 3]
    if (low >= sizes).any() or (high < 0).any():  # on_grid will say where each lies
        room[:] = 0
    before, after = (-low).clip(0, room), (high + 1 - sizes).clip(0, room)
    shape = (sizes + before + after).astype(int)[: len(grid.shape)][::-1]
    placement = subsampled(grid.affine, tuple(-before), (1, 1, 1))
    centre = (after - before) / 2 * [grid.pixel_size, -grid.pixel_size, grid.plane_spacing]
    return replace(grid, shape=tuple(shape.tolist()), placement=placement), centre


def _per_mm(unit: str | None) -> float:
    if unit is None:
        raise InputError(
            "data.mu_map needs its unit. Set data.mu_unit=1/cm (water is 0.096) or 1/mm (0.0096)."
        )
    return _PER_MM[choice("data.mu_unit", unit, tuple(_PER_MM))]


def _checked_mu(path: str | Path, mu: np.ndarray, unit: str | None) -> np.ndarray:
    """Return a map in 1/mm without its negative noise, unless it cannot be of tissue."""
    per_mm = _per_mm(unit)
    with naming(path):
        if not mu.max() > 0 or mu.min() < -_TISSUE[0]:
            raise InputError(
                "a mu-map must be positive in the body and 0 in air. "
                "Convert a CT from Hounsfield units to attenuation at 511 keV first."
            )
        typical = np.median(mu[mu > 0.1 * np.percentile(mu[mu > 0], 90)])
        if not _TISSUE[0] < typical < _TISSUE[1]:
            remedy = (
                " Convert a CT to attenuation at 511 keV first." if typical > 5 * per_mm else ""
            )
            raise InputError(
                f"its typical value, {typical / per_mm:.3g}, is not that of tissue in {unit}, "
                f"where water is {0.0096 / per_mm:.3g}. Check data.mu_unit.{remedy}"
            )
    densest = np.percentile(mu[mu > 0], 99)
    if typical > _SOFT_TISSUE[1] or densest < _SOFT_TISSUE[0]:
        warn_and_note(
            f"{path}: its typical value is {typical / per_mm:.3g} in {unit}, but water has "
            f"{0.0096 / per_mm:.3g} at 511 keV. If it is for the energy of a CT or of SPECT, or "
            "in another unit, the activity will be far off. Convert it, or check data.mu_unit."
        )
    return np.maximum(mu, 0)
