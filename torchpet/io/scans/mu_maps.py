"""Reading a mu-map from image files, and judging whether its values are those of tissue."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_SIDE
from torchpet.grid.grid import Grid, subsampled
from torchpet.grid.image import Image
from torchpet.io.files import naming
from torchpet.io.images import on_grid, placed, read_image
from torchpet.io.scans.conventions import CONVENTIONS, Layout, choice
from torchpet.io.scans.ct import CT, looks_like_hounsfield
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.scan.mu_map import MuMap

Paths = str | Path | Sequence[str | Path]
Units = str | Sequence[str | None] | None

_PER_MM = {"1/cm": 0.1, "1/mm": 1.0}
_HARDWARE = 400.0  # mm: how far beside the grid a bed or a coil may begin
_MOST_SHARED = 0.05  # of the body, where another map may have tissue too
_TISSUE = (0.0015, 0.04)  # per mm: from less than lung to more than dense bone
_SOFT_TISSUE = (0.006, 0.013)  # per mm at 511 keV, where fat is 0.0087 and water 0.0096


def mu_of_planes(
    path: Paths, unit: Units, grid: Grid, geometry: Layout, kvp: float | None = None
) -> MuMap:
    """The files' sum, on the planes of a sinogram and as wide as its bins."""
    positions = geometry.positions
    if geometry.length_unit != "mm":
        raise InputError("data.mu_map needs lengths in mm. Set data.bin_size.")
    bare = geometry.convention is CONVENTIONS["stir"] and np.linalg.det(grid.affine) > 0
    files = MuMapFiles(path, unit, kvp)
    images = files.placed(grid, bare=bare)
    if all(image.affine is not None for image in images):
        # The bed and the arms attenuate too, even if they lie outside the reconstructed grid.
        reach = 2 * np.abs(positions).max() / grid.pixel_size
        rows, columns = (
            min(n + 2 * math.ceil(max(reach - n, 0) / 2), MAX_SIDE) for n in grid.shape[-2:]
        )
        grid = grid.resized(rows, columns, grid.pixel_size)
    return MuMap(files.summed(images, grid), grid, source=files.source)


def read_mu_map(path: Paths, unit: Units, grid: Grid, kvp: float | None = None) -> MuMap:
    """The files' sum, on the scan's grid and as far beyond it as they reach."""
    return MuMapFiles(path, unit, kvp).on(grid)


class _Part(NamedTuple):
    """One file. A CT's ``image`` has been converted to 1/mm."""

    path: str | Path
    image: Image
    unit: str
    ct: CT | None


class MuMapFiles:
    """Maps that add up, such as the body's and the bed's: read once, for any number of grids."""

    def __init__(self, path: Paths, unit: Units, kvp: float | None = None) -> None:
        paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
        if not paths or not all(isinstance(x, str | Path) for x in paths):
            raise InputError(f"data.mu_map must be a file, or a list of files; got {path!r}.")
        if len({Path(x).resolve() for x in paths}) < len(paths):
            raise InputError("data.mu_map names a file twice. Its maps add up, so name each once.")
        units: list[Any] = list(unit) if isinstance(unit, list | tuple) else [unit] * len(paths)
        if len(units) != len(paths):
            raise InputError(
                f"data.mu_map has {len(paths)} files, and data.mu_unit has {len(units)} units. "
                "Give one unit for all, or one for each."
            )
        is_shared = len(paths) > 1 and not isinstance(unit, list | tuple)
        self._parts = [_read(*each, kvp, is_shared) for each in zip(paths, units, strict=True)]
        if kvp is not None and not any(part.ct for part in self._parts):
            raise InputError("data.kvp is for a CT. Set data.mu_unit=HU, or leave data.kvp out.")
        self.source, self._is_judged = " + ".join(map(str, paths)), False

    def on(self, grid: Grid) -> MuMap:
        images = self.placed(grid)
        grid, centre = _grown(grid, images)
        return MuMap(self.summed(images, grid), grid, centre, self.source)

    def placed(self, grid: Grid, *, bare: bool = False) -> list[Image]:
        """The maps in the world of the scan with this grid. The first time, CTs are judged."""
        images = [placed(part.path, part.image, grid, bare=bare) for part in self._parts]
        for part, image in zip(self._parts, images, strict=True):
            if part.ct and not self._is_judged:
                part.ct.warn_of_faults(image.affine, grid)
        self._is_judged = True
        return images

    def summed(self, images: list[Image], grid: Grid) -> np.ndarray:
        """The ``placed`` maps, per mm. The bulkiest is the body's, and must look like tissue."""
        maps = [
            _PER_MM[part.unit] * on_grid(part.path, image, grid, least_cover=0)
            for part, image in zip(self._parts, images, strict=True)
        ]
        body = int(np.argmax([np.count_nonzero(_matter(mu)) for mu in maps]))
        tissue = maps[body] > _SOFT_TISSUE[0]
        for k, (part, mu) in enumerate(zip(self._parts, maps, strict=True)):
            if not part.ct:
                maps[k] = _checked_mu(part.path, mu, part.unit, is_body=k == body)
            if k != body and (mu[tissue] > _SOFT_TISSUE[0]).sum() > _MOST_SHARED * tissue.sum():
                warn_and_note(
                    f"{part.path} and {self._parts[body].path} have tissue in the same places. "
                    "The maps of data.mu_map add up, so it attenuates twice. Leave one out."
                )
        return np.sum(maps, axis=0)

    def outline(self, grid: Grid) -> np.ndarray | None:
        """Half of the typical value parts soft tissue from air and lung."""
        total = np.zeros(grid.shape)
        for part in self._parts:
            with contextlib.suppress(InputError):  # it may attenuate from outside the grid
                mu = _PER_MM[part.unit] * on_grid(part.path, part.image, grid, least_cover=0)
                total += mu * (mu > _TISSUE[0]) if part.ct else mu  # a CT's air is noisy
        return total > 0.5 * np.median(total[_matter(total)]) if total.max() > 0 else None


def _read(path: str | Path, unit: str | None, kvp: float | None, is_shared: bool) -> _Part:
    """A unit that ``is_shared`` by several files is not meant for a DICOM CT among them."""
    if unit is not None:
        unit = "HU" if str(unit).upper() == "HU" else choice("data.mu_unit", unit, (*_PER_MM, "HU"))
    image = read_image(path)
    is_ct = looks_like_hounsfield(image)
    if is_ct and image.unit == "HU" and (unit is None or is_shared):
        unit = "HU"
    with naming(path):
        if unit == "HU":
            ct = CT(path, image, kvp)
            return _Part(path, ct.mu, "1/mm", ct)
        if is_ct:
            raise InputError(
                f"its values go down to {np.nanmin(image.values):.0f}, as Hounsfield units do. "
                "If it is a CT, set data.mu_unit=HU."
            )
    if unit is None:
        raise InputError(
            "data.mu_map needs its unit. Set data.mu_unit=1/cm (water is 0.096), 1/mm (0.0096), "
            "or HU for a CT."
        )
    return _Part(path, image, unit, None)


def _grown(grid: Grid, images: list[Image]) -> tuple[Grid, np.ndarray]:
    """The grid grown to hold the images at and beside it, and its new centre as x, y, z."""
    if any(image.affine is None for image in images):
        return grid, np.zeros(3)
    sizes = np.array((*grid.shape[::-1], 1)[:3])
    low, high = np.array([_box(image, grid) for image in images]).transpose(1, 0, 2)
    gaps = np.maximum(low - sizes + 1, -high)  # in voxels, and above 0 where they do not overlap
    near = (gaps <= np.array([1, 1, 0]) * _HARDWARE / grid.pixel_size).all(axis=1)
    if not (gaps <= 0).all(axis=1).any():  # on_grid will say where each lies
        return grid, np.zeros(3)
    room = (MAX_SIDE - sizes) // 2 * [1, 1, len(grid.shape) == 3]
    before = (-low[near].min(axis=0)).clip(0, room)
    after = (high[near].max(axis=0) + 1 - sizes).clip(0, room)
    shape = (sizes + before + after).astype(int)[: len(grid.shape)][::-1]
    placement = subsampled(grid.affine, tuple(-before), (1, 1, 1))
    centre = (after - before) / 2 * [grid.pixel_size, -grid.pixel_size, grid.plane_spacing]
    return replace(grid, shape=tuple(shape.tolist()), placement=placement), centre


def _box(image: Image, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last column, row and plane of the grid's that an image would cover."""
    edges = [(-0.5, n - 0.5) for n in image.volume.shape[::-1]]
    corners = np.array(list(itertools.product(*edges, [1])))
    indices = np.linalg.solve(grid.affine, np.asarray(image.affine) @ corners.T)[:3]
    return np.ceil(indices.min(axis=1)), np.floor(indices.max(axis=1))


def _matter(mu: np.ndarray) -> np.ndarray:
    """Where a map is not nearly empty, whatever its unit."""
    return mu > (0.1 * np.percentile(mu[mu > 0], 90) if mu.max() > 0 else 0)


def _checked_mu(path: str | Path, mu: np.ndarray, unit: str, *, is_body: bool) -> np.ndarray:
    """Return a map in 1/mm without its negative noise, unless it cannot be of tissue.

    Hardware may be much thinner than tissue, or miss the scan's planes.
    """
    per_mm = _PER_MM[unit]
    if not is_body and not mu.any():
        return mu
    with naming(path):
        if not mu.max() > 0 or mu.min() < -_TISSUE[0]:
            raise InputError(
                "a mu-map must be positive in the body and 0 in air. "
                "For a CT in Hounsfield units, set data.mu_unit=HU."
            )
        typical = np.median(mu[_matter(mu)])
        if not _TISSUE[0] * is_body < typical < _TISSUE[1]:
            remedy = (
                " A CT must be in Hounsfield units, with air at -1000."
                if typical > 5 * per_mm
                else ""
            )
            raise InputError(
                f"its typical value, {typical / per_mm:.3g}, is not that of tissue in {unit}, "
                f"where water is {0.0096 / per_mm:.3g}. Check data.mu_unit.{remedy}"
            )
    densest = np.percentile(mu[mu > 0], 99)
    if is_body and (typical > _SOFT_TISSUE[1] or densest < _SOFT_TISSUE[0]):
        warn_and_note(
            f"{path}: its typical value is {typical / per_mm:.3g} in {unit}, but water has "
            f"{0.0096 / per_mm:.3g} at 511 keV. If it is for the energy of a CT or of SPECT, or "
            "in another unit, the activity will be far off. Convert it, or check data.mu_unit."
        )
    return np.maximum(mu, 0)
