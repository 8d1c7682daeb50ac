"""One volume from parallel slices, each at its own position."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import check_size

_ROUNDING = 0.075  # mm: positions are often written to 0.1 mm


@dataclass(frozen=True, eq=False)
class Slice:
    values: np.ndarray
    position: np.ndarray
    steps: np.ndarray  # from one column to the next, and from one row to the next
    thickness: float  # 0 if it is not stated


def normal_of(steps: np.ndarray) -> np.ndarray:
    normal = np.cross(*steps)
    return normal / np.linalg.norm(normal)


def stacked(path: Path, slices: Sequence[Slice], *, nearest: bool) -> tuple[np.ndarray, np.ndarray]:
    """The volume, and its affine in the slices' own world."""
    first = slices[0]
    for other in slices:
        same_steps = np.allclose(other.steps, first.steps, atol=1e-3)
        if other.values.shape != first.values.shape or not same_steps:
            raise InputError("its slices differ in size or orientation. Keep those of one volume.")
    normal = normal_of(first.steps)
    slices = sorted(slices, key=lambda s: float(s.position @ normal))
    positions = np.array([s.position for s in slices])
    values = np.stack([s.values for s in slices])
    step, origin = normal * (first.thickness or np.linalg.norm(first.steps[1])), positions[0]
    if len(slices) > 1:
        if np.diff(positions @ normal).min() < 1e-3:
            raise InputError("several slices lie at one position. Keep one time frame or gate.")
        index = np.arange(len(slices))
        step, origin = np.polyfit(index, positions, 1).round(9)
        length = float(step @ normal)
        allowed = max(0.025 * length, min(_ROUNDING, 0.15 * length))
        if np.abs(positions - origin - index[:, None] * step).max() > allowed:
            _check_gaps(path, slices, np.diff(positions @ normal))
            values, step = _evenly(values, positions, first.steps, nearest)
            origin = positions[0]
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.steps, step, origin])
    return values, affine


def _check_gaps(path: Path, slices: Sequence[Slice], gaps: np.ndarray) -> None:
    thickness = np.array([s.thickness for s in slices])
    usual = np.maximum(
        np.maximum(thickness[1:], thickness[:-1]), np.sort(gaps)[(len(gaps) - 1) // 2]
    )
    worst = int(np.argmax(gaps / usual))
    gap = f"a gap of {gaps[worst]:.3g} mm where {usual[worst]:.3g} mm is usual"
    if gaps[worst] > 5.5 * usual[worst]:
        raise InputError(f"its slices are unevenly spaced, with {gap}. Check that none is missing.")
    if gaps[worst] > 1.5 * usual[worst]:
        warnings.warn(
            f"{path}: its slices are unevenly spaced, with {gap}. It is filled from both sides. "
            "Check that no slice is missing.",
            InputWarning,
            stacklevel=2,
        )


def _evenly(
    values: np.ndarray, positions: np.ndarray, steps: np.ndarray, nearest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Even planes from the first slice to the last, as fine as the finest, and their step."""
    from scipy.ndimage import shift

    heights, span = (positions - positions[0]) @ normal_of(steps), positions[-1] - positions[0]
    shares = heights / heights[-1]
    aside = (positions - positions[0] - shares[:, None] * span) @ np.linalg.pinv(steps)
    for plane in np.flatnonzero(np.abs(aside).max(axis=1) > 0.01):
        by = aside[plane, ::-1]
        values[plane] = shift(values[plane], by, order=int(not nearest), mode="nearest")
    count = min(math.ceil(1 / np.diff(shares).min() - 0.01), 16 * len(values)) + 1
    check_size("the series", (count, *values.shape[1:]))
    at = np.interp(np.linspace(0, 1, count), shares, np.arange(len(values)))
    at = np.rint(at) if nearest else at
    below = np.minimum(at.astype(int), len(values) - 2)
    weight = (at - below)[:, None, None]
    return (1 - weight) * values[below] + weight * values[below + 1], span / (count - 1)
