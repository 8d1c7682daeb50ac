"""RT structure sets: closed contours in parallel planes, filled."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.grid.fine import MOST_FACTOR
from torchpet.grid.grid import Grid
from torchpet.grid.image import Image
from torchpet.io.images.dicom_files import TO_NIFTI
from torchpet.io.images.masks import Mask
from torchpet.io.images.slices import normal_of
from torchpet.io.images.structures import SAME_PLANE, Slab, assembled, chosen, gaps_of

_MOST_VOXELS = 2**25
_THICKEST = 10.5  # mm, of a slice
_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")


def read_contours(path: Path, header: Any, name: str | None, grid: Grid) -> Image:
    """Each structure under its own number, on cells that divide the grid's pixels."""
    rois = header.get("StructureSetROISequence", [])
    if len({roi.get("ReferencedFrameOfReferenceUID") for roi in rois} - {None, ""}) > 1:
        raise InputError("its structures lie in several frames of reference. Export those of one.")
    every = {int(roi.ROINumber): str(roi.get("ROIName") or "") for roi in rois}
    contours = _closed(header)
    if not contours:
        raise InputError("it is an RT structure set with no closed contours. Export it with them.")
    if 0 in contours:
        free = max(*every, *contours, 0) + 1
        _warn(f"{path}: its structure 0 becomes label {free}, since 0 marks no region.")
        contours[free], every[free] = contours.pop(0), every.pop(0, "")
    names = chosen(dict.fromkeys(contours, "") | every, name)
    axes = _axes([points for own in contours.values() for points in own], grid)
    heights = {k: [float((x @ axes[2]).mean()) for x in own] for k, own in contours.items()}
    spacing = _spacing(path, header, heights, grid)

    corner = (TO_NIFTI @ grid.affine @ [-0.5, -0.5, 0, 1])[:3]
    points = (np.concatenate([x for own in contours.values() for x in own]) - corner) @ axes.T
    size, extent = grid.pixel_size / MOST_FACTOR, np.ptp(points, axis=0)
    while (extent[:2] / size).prod() * (extent[2] / spacing + 1) > _MOST_VOXELS:
        size *= 2
    low = np.floor(points[:, :2].min(axis=0) / size) - 1
    columns, rows = (np.ceil(points[:, :2].max(axis=0) / size) + 1 - low).astype(int).tolist()
    corner = corner + (low + 0.5) * size @ axes[:2]
    slabs = []
    for label in names.keys() & contours.keys():
        gaps = gaps_of(heights[label])
        gaps = gaps[gaps < 3.5 * spacing]  # a series may have thicker slices in some part
        thickness = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) > 1 else spacing
        planes: dict[float, list[np.ndarray]] = {}
        for height, contour in zip(heights[label], contours[label], strict=True):
            height = next((x for x in planes if abs(x - height) <= SAME_PLANE), height)
            planes.setdefault(height, []).append((contour - corner) @ axes[:2].T / size)
        for height, below, above in _reaches(sorted(planes), thickness):
            mask = Mask.of(label, _filled(planes[height], (rows, columns)))
            slabs.append(Slab(mask, height + (above - below) / 2, above + below))
    return assembled(path, slabs, names, corner, size * axes[:2], (rows, columns))


def _closed(header: Any) -> dict[int, list[np.ndarray]]:
    contours: dict[int, list[np.ndarray]] = {}
    for roi in header.get("ROIContourSequence", []):
        for contour in roi.get("ContourSequence", []):
            points = np.array(contour.get("ContourData") or [], float).reshape(-1, 3)
            if contour.get("ContourGeometricType") in _CLOSED and len(points) > 2:
                points += np.array(contour.get("ContourOffsetVector") or 0, float)
                contours.setdefault(int(roi.ReferencedROINumber), []).append(points)
    return contours


def _axes(contours: list[np.ndarray], grid: Grid) -> np.ndarray:
    """Two directions in the contours' planes, as near to the grid's as can be, and the normal."""
    centred = np.concatenate([points - points.mean(axis=0) for points in contours])
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.abs(centred @ normal).max() > 0.25:
        raise InputError("its contours do not lie in parallel planes. Export it as a label image.")
    own = (TO_NIFTI @ grid.affine)[:3, :2].T / grid.pixel_size
    within = own - np.outer(own @ normal, normal)
    across = within[np.argmax(np.linalg.norm(within, axis=1))]
    across = across / np.linalg.norm(across)
    steps = np.array([across, np.cross(normal, across)])
    return np.array([*steps, normal_of(steps)])


def _spacing(path: Path, header: Any, heights: dict[int, list[float]], grid: Grid) -> float:
    """The distance between the slices that were drawn on."""
    for roi in header.ROIContourSequence:
        for contour in roi.get("ContourSequence", []):
            if (stated := float(contour.get("ContourSlabThickness") or 0)) > 0:
                return stated
    least = min(gaps_of(own).min(initial=np.inf) for own in heights.values())
    if least <= max(_THICKEST, 1.5 * grid.plane_spacing):
        return float(least)
    gaps = gaps_of([x for own in heights.values() for x in own])
    spacing = float(gaps.min(initial=grid.plane_spacing))
    if len(grid.shape) == 3:
        _warn(f"{path} does not show its slices' thickness, which is taken as {spacing:.3g} mm.")
    return spacing


def _reaches(heights: list[float], thickness: float) -> list[tuple[float, float, float]]:
    """Each plane reaches halfway to the next, unless a slice between them was left empty."""
    gaps = np.diff([-math.inf, *heights, math.inf])
    halves = (np.where(gaps < 1.9 * thickness, gaps, thickness) / 2).tolist()
    return list(zip(heights, halves[:-1], halves[1:], strict=True))


def _filled(polygons: list[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """The cells inside an odd number of polygons, so that one within another is a hole."""
    crossings = np.zeros(shape, np.uint8)
    for start in polygons:
        end = np.roll(start, -1, axis=0)
        rows = np.arange(math.ceil(start[:, 1].min()), math.ceil(start[:, 1].max()))[:, None]
        row, edge = np.nonzero((start[:, 1] <= rows) != (end[:, 1] <= rows))
        row, a, b = rows[row, 0], start[edge], end[edge]
        columns = a[:, 0] + (row - a[:, 1]) / (b[:, 1] - a[:, 1]) * (b[:, 0] - a[:, 0])
        np.bitwise_xor.at(crossings, (row, np.ceil(columns).astype(int)), 1)
    inside = np.bitwise_xor.accumulate(crossings, axis=1).astype(bool)
    if not inside.any():  # smaller than a cell
        inside[tuple(np.rint(polygons[0].mean(axis=0)[::-1]).astype(int))] = True
    return inside


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
