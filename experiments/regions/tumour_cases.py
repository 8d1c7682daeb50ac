"""Scans of one outlined tumour: read from files, made from patients' images, or of high contrast.

Lengths are in mm. What is made here is projected from a grid four times finer than the scan's.
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

import torchpet as tp
from experiments.regions.cases import read_fine
from experiments.regions.objects import fine_axes
from experiments.regions.scanner import block_mean, blurred, scan_from
from torchpet.io.images import read_image
from torchpet.simulation.canvas import WATER

FWHM = 4.5
WIDTHS = (15, 40, 20, 60, 30, 50, 25)  # which the patients take in turn
PLANE, VOLUME = tp.Grid((48, 48), 2.5), tp.Grid((12, 32, 32), 3.5, 3.5)
_COUNTS = {2: 100_000, 3: 600_000}
_BACKGROUND = 0.25
_SPILL = 12.0  # how far a tumour's activity reaches beyond its outline in a clinical image


class Case(NamedTuple):
    """A scan with its ``truth``, fine labels in which the tumour is 1, and its true mean."""

    scan: tp.Scan
    labels: np.ndarray
    mean: float


Catalogue = dict[str, Callable[[], Case]]


def catalogue(folders: Iterable[Path | str] = (), contrast: bool = False) -> Catalogue:
    """For each case's name, the function that builds it.

    A folder holds either scans, as ``ID_KIND.npz`` with ``ID_labels.nii.gz`` and a ``truth.csv``
    of ``case`` and ``mean``, or patients, as ``ID/PET_image.nii.gz`` and ``ID/PET_mask.nii.gz``.
    """
    cases: Catalogue = {}
    for folder in map(Path, folders):
        if not (found := _stored_cases(folder) or _patients_cases(folder)):
            raise ValueError(f"{folder} holds neither truth.csv nor */PET_mask.nii.gz.")
        cases |= found
    if contrast:
        cases |= {f"contrast_{make.__name__}": make for make in (disc, bladder, one_label)}
    return cases


def _stored_cases(folder: Path) -> Catalogue:
    def read(name: str, mean: float) -> Case:
        scan = tp.read_scan(folder / f"{name}.npz")
        file = folder / f"{name.rpartition('_')[0]}_labels.nii.gz"
        return Case(scan, read_fine(str(file), scan.grid, labels=True), mean)

    if not (folder / "truth.csv").exists():
        return {}
    means = pd.read_csv(folder / "truth.csv", index_col="case")["mean"]
    return {str(name): partial(read, str(name), mean) for name, mean in means.items()}


def _patients_cases(folder: Path) -> Catalogue:
    cases: Catalogue = {}
    for n, mask in enumerate(sorted(folder.glob("*/PET_mask.nii.gz"))):
        for turn, grid in enumerate((PLANE, VOLUME)):
            width = WIDTHS[(n + turn) % len(WIDTHS)]
            for kind in ("smooth", "sharp"):
                name = f"{mask.parent.name}_{len(grid.shape)}d_{width}mm_{kind}"
                cases[name] = partial(from_patient, mask.parent, grid, width, kind == "sharp")
    return cases


def from_patient(folder: Path, grid: tp.Grid, width: float, sharp: bool) -> Case:
    """A patient's tumour and what surrounds it, scaled until the tumour is ``width`` across.

    A plane passes through its largest section. In a volume it is as long as it is wide, but at
    most two thirds as long as the grid. If ``sharp``, the uptake jumps at the outline; otherwise
    it falls through the outline as it was measured.
    """
    image = read_image(folder / "PET_image.nii.gz")
    mask, sizes = read_image(folder / "PET_mask.nii.gz").values > 0.5, np.array(image.voxel_size)
    distance = ndimage.distance_transform_edt(~mask, sizes)
    far = (distance > _SPILL).astype(float)
    outside = image.values
    if sharp:
        sums = [ndimage.gaussian_filter(x, _SPILL / sizes) for x in (far * image.values, far)]
        weight = (distance / _SPILL - 0.5).clip(0, 1)
        outside = weight * image.values + (1 - weight) * sums[0] / sums[1].clip(1e-9)

    places = _places(mask, sizes, grid, width)
    smoothed = ndimage.gaussian_filter(mask.astype(float), 0.5)
    labels = ndimage.map_coordinates(smoothed, places, order=1) > 0.5
    within, around = (
        ndimage.map_coordinates(x, places, mode="nearest").clip(0) for x in (image.values, outside)
    )
    # The patient's image may not fill the grid, so it fades into its own typical tissue.
    last = np.reshape(mask.shape, (3,) + (1,) * labels.ndim) - 1
    known = (np.minimum(places, last - places).min(axis=0) / 3).clip(0, 1)
    tissue = image.values[far > 0]
    typical = np.median(tissue[tissue > 0.1 * np.percentile(tissue, 90)])
    activity = np.where(labels, within, known * around + (1 - known) * typical)
    return _scanned(f"{folder.name} {width} {sharp}", activity, labels, grid)


def _places(mask: np.ndarray, sizes: np.ndarray, grid: tp.Grid, width: float) -> np.ndarray:
    """Where each fine point lies in the patient's image, as ``(3, *points)`` of its indices."""
    voxels, widest = np.argwhere(mask), mask.sum(axis=(1, 2)).argmax()
    axes = fine_axes(grid)
    if len(axes) == 2:
        voxels, axes = voxels[voxels[:, 0] == widest], [np.zeros(1), *axes]
    centre, extent = (voxels.min(0) + voxels.max(0)) / 2, np.ptp(voxels, axis=0) + 1
    steps = (extent * sizes)[1:].max() / width / sizes  # of an index, for one mm of the grid
    steps[0] = extent[0] / min(width, 2 / 3 * grid.shape[0] * grid.plane_spacing)
    indices = [c + step * axis for c, step, axis in zip(centre, steps, axes, strict=True)]
    places = np.array(np.meshgrid(*indices, indexing="ij"))
    return places[:, 0] if len(grid.shape) == 2 else places


def _disc(grid: tp.Grid, diameter: float, x: float = 0.0, y: float = 0.0) -> np.ndarray:
    rows, columns = fine_axes(grid)[-2:]
    return np.hypot(columns - x, rows[:, None] - y) < diameter / 2


def _scanned(name: str, activity: np.ndarray, labels: np.ndarray, grid: tp.Grid) -> Case:
    """The activity is cut to a cylinder of water that nearly fills the grid."""
    body = np.broadcast_to(_disc(grid, 0.9 * grid.shape[-1] * grid.pixel_size), activity.shape)
    activity, rng = activity * body, np.random.default_rng(zlib.crc32(name.encode()))
    seen, counts = blurred(activity, grid, FWHM), _COUNTS[activity.ndim]
    scan = scan_from(seen, WATER * body, grid, counts, _BACKGROUND, 48, rng)
    scan = replace(scan, truth=block_mean(activity, grid.shape))
    return Case(scan, labels.astype(np.int32), float(activity[labels].mean()))


def disc(grid: tp.Grid = PLANE) -> Case:
    """A disc of 16 mm at 50 times the body."""
    labels = _disc(grid, 16, 7, -4)
    return _scanned("disc", np.where(labels, 50.0, 1.0), labels, grid)


def bladder() -> Case:
    """A node of 12 mm at 6 times the body, 6 mm from an unlabelled bladder at 80 times."""
    labels = _disc(PLANE, 12, 22)
    activity = np.select([labels, _disc(PLANE, 40, -10)], [6.0, 80.0], 1.0)
    return _scanned("bladder", activity, labels, PLANE)


def one_label() -> Case:
    """One label over the whole grid: air, the body and a hot disc."""
    activity = np.where(_disc(PLANE, 24, 15, 10), 10.0, 1.0)
    return _scanned("one label", activity, np.ones(activity.shape, bool), PLANE)
