"""The single-scatter integral, as a sum over scatter points for each pair of detectors.

The integrals from a point to a detector serve all the pairs that the detector is in, so they are
traced first, for a batch of points. No sum depends on the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from torchpet.kernels.jit import inline, kernel

_BATCH = 128  # points, whose rays stay in the cache
_RAY = 6  # numbers for each ray: its direction (3), length, ∫ μ, and cos · exp(-∫ μ) / length²


class Medium(NamedTuple):
    """Images as (z, y, x), with all three rising. Lengths are in mm."""

    activity: np.ndarray
    mu: np.ndarray
    #: The x, y and z of the first voxel's centre, and the steps along them.
    origin: np.ndarray
    spacing: np.ndarray
    #: For each plane, the number of the source that its activity is counted under.
    sources: np.ndarray


class Angles(NamedTuple):
    """Functions of the scattering angle, in even cells of its cosine from ``least`` to 1."""

    least: float
    #: The chance per steradian of that angle, times the relative chance of detection after it.
    weights: np.ndarray
    #: By what fraction μ is greater for the scattered photon.
    extra_mu: np.ndarray


def single_scatter(
    medium: Medium,
    points: np.ndarray,
    detectors: np.ndarray,
    pairs: np.ndarray,
    angles: Angles,
    tof_step: float = math.inf,
    times: int = 1,
) -> np.ndarray:
    """Σ over the points, as (pair, source, time), without the pair's own geometric factor.

    ``points`` have x, y, z and ∫ μ dV of the cell that they stand for. ``detectors`` face the
    axis. The ``times`` are centred on 0, ``tof_step`` apart and rise toward a pair's second.
    """
    images = np.stack([medium.activity, medium.mu], -1).astype(np.float32)
    images = np.pad(images, [(1, 1)] * 3 + [(0, 0)])
    box = (medium.origin - medium.spacing, medium.spacing, np.pad(medium.sources, 1, "edge"))
    step = float(medium.spacing.min())
    if math.isfinite(tof_step):
        step = tof_step / math.ceil(tof_step / step)
    sources = int(medium.sources.max()) + 1
    total, shape = np.zeros((len(pairs), sources, times)), (len(detectors), _BATCH)
    rays, counts = np.empty((*shape, _RAY), np.float32), np.empty(shape, np.int32)
    values = np.empty((*shape, times + sources + 1), np.float32)
    slots = np.empty((*values.shape, 2), np.uint8)
    for start in range(0, len(points), _BATCH):
        some, traced = np.ascontiguousarray(points[start : start + _BATCH]), (counts, values, slots)
        _trace(images, *box, some, detectors, step, tof_step, times, rays, *traced)
        _add(some, pairs, *angles, tof_step, rays, *traced, total)
    return total


@inline
def _between(images: Any, k: int, j: int, i: int, c: int, z: float, y: float, x: float) -> float:
    low = (1 - y) * ((1 - x) * images[k, j, i, c] + x * images[k, j, i + 1, c])
    low += y * ((1 - x) * images[k, j + 1, i, c] + x * images[k, j + 1, i + 1, c])
    high = (1 - y) * ((1 - x) * images[k + 1, j, i, c] + x * images[k + 1, j, i + 1, c])
    high += y * ((1 - x) * images[k + 1, j + 1, i, c] + x * images[k + 1, j + 1, i + 1, c])
    return (1 - z) * low + z * high


@kernel
def _trace(
    images: Any,
    origin: Any,
    spacing: Any,
    sources: Any,
    points: Any,
    detectors: Any,
    step: float,
    tof_step: float,
    times: int,
    rays: Any,
    counts: Any,
    values: Any,
    slots: Any,
) -> None:
    """A ray's activity is kept as ``counts`` of ``values``, each with its source and distance."""
    planes, rows, columns = images.shape[:3]
    for d in prange(len(detectors)):
        xd, yd, zd = detectors[d, 0], detectors[d, 1], detectors[d, 2]
        for p in range(len(points)):
            dx, dy, dz = xd - points[p, 0], yd - points[p, 1], zd - points[p, 2]
            length = math.sqrt(dx * dx + dy * dy + dz * dz)
            dx, dy, dz = dx / length, dy / length, dz / length
            depth, count, last = 0.0, 0, -1
            for n in range(int(length / step + 0.5)):
                along = (n + 0.5) * step
                x = (points[p, 0] + along * dx - origin[0]) / spacing[0]
                y = (points[p, 1] + along * dy - origin[1]) / spacing[1]
                z = (points[p, 2] + along * dz - origin[2]) / spacing[2]
                if not (0 <= x < columns - 1 and 0 <= y < rows - 1 and 0 <= z < planes - 1):
                    break
                i, j, k = int(x), int(y), int(z)
                depth += step * _between(images, k, j, i, 1, z - k, y - j, x - i)
                emitted = step * _between(images, k, j, i, 0, z - k, y - j, x - i)
                if emitted > 0:
                    source, far = sources[int(z + 0.5)], min(int(along / tof_step), times)
                    if 256 * source + far != last and count < values.shape[2]:
                        last, values[d, p, count] = 256 * source + far, 0
                        slots[d, p, count, 0], slots[d, p, count, 1] = source, far
                        count += 1
                    values[d, p, count - 1] += emitted
            cosine = max((dx * xd + dy * yd) / math.hypot(xd, yd), 0.0)
            rays[d, p, 0], rays[d, p, 1], rays[d, p, 2] = dx, dy, dz
            rays[d, p, 3], rays[d, p, 4] = length, depth
            rays[d, p, 5], counts[d, p] = cosine * math.exp(-depth) / length**2, count


@kernel
def _add(
    points: Any,
    pairs: Any,
    least: float,
    weights: Any,
    extra_mu: Any,
    tof_step: float,
    rays: Any,
    counts: Any,
    values: Any,
    slots: Any,
    total: Any,
) -> None:
    times, cells = total.shape[2], len(weights) / (1 - least)
    for pair in prange(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        for p in range(len(points)):
            cosine = -rays[a, p, 0] * rays[b, p, 0] - rays[a, p, 1] * rays[b, p, 1]
            cosine -= rays[a, p, 2] * rays[b, p, 2]
            if cosine <= least:
                continue
            cell = min(int((cosine - least) * cells), len(weights) - 1)
            weight = weights[cell] * points[p, 3] * rays[a, p, 5] * rays[b, p, 5]
            # Where a decay at the point itself would appear.
            time = math.floor((rays[a, p, 3] - rays[b, p, 3]) / (2 * tof_step) + (times - 1) / 2)
            own = weight * math.exp(-extra_mu[cell] * rays[b, p, 4])
            for n in range(counts[a, p]):
                at = min(max(time - np.int64(slots[a, p, n, 1]), 0), times - 1)
                total[pair, slots[a, p, n, 0], at] += own * values[a, p, n]
            own = weight * math.exp(-extra_mu[cell] * rays[a, p, 4])
            for n in range(counts[b, p]):
                at = min(max(time + 1 + np.int64(slots[b, p, n, 1]), 0), times - 1)
                total[pair, slots[b, p, n, 0], at] += own * values[b, p, n]
