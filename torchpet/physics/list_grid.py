"""The field of view and the voxel size that suit a list whose file suggests none.

Both are found from the whole list and not from a frame, so that all its frames have one grid.
"""

import math
from typing import NamedTuple

import numpy as np

from torchpet.physics.acquisition import Acquisition
from torchpet.physics.body import tissue_points
from torchpet.physics.events import EventPiece, EventSource, Selection, joined
from torchpet.scan.mu_map import MuMap

# A smooth image is best estimated with a number of voxels that grows more slowly than the counts.
# These give a head 2.5 mm at 10⁸ events and 4 mm at 10⁷.
_VOXELS_A_SIDE, _GROWTH = 2.2, 0.2
_FINEST, _COARSEST = 0.6, 1.5  # voxels, in crystals
_THINNEST, _MARGIN = 3, 3  # in crystals: a part of the body, which a bed is not; the air around it
_BORE = 0.9  # of the scanner's radius
_FIRST_EVENTS = 2**21
_EDGE, _SIGMAS = 0.1, 3  # a projection ends below this fraction of its typical height, or in noise


class Suited(NamedTuple):
    rows: int
    columns: int
    voxel_size: float


def suited_grid(acquisition: Acquisition, mu_map: MuMap | None) -> Suited:
    """It holds the body of the ``mu_map`` if there is one, and else what the first events show."""
    from scipy.spatial import KDTree

    crystals, usual, source = acquisition.scanner.crystals, acquisition.grid, acquisition.events
    places = np.unique(crystals, axis=0)
    pitch = float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))
    bore = _BORE * float(np.median(acquisition.scanner.radii))
    length = usual.shape[0] * usual.plane_spacing

    half = None if mu_map is None else _of_the_body(mu_map, pitch, length)
    if half is None or not source.length:
        first = _first_events(source)
        half = _of_the_events(first, crystals, pitch, bore) if half is None else half
    if half is None:
        half = np.array(usual.shape[:0:-1]) * usual.pixel_size / 2
    width, height = 2 * np.minimum(half + _MARGIN * pitch, bore)
    size = np.cbrt(width * height * length) / (_VOXELS_A_SIDE * max(source.length, 1) ** _GROWTH)
    size = float(f"{np.clip(size, _FINEST * pitch, _COARSEST * pitch):.2g}")
    return Suited(math.ceil(height / size), math.ceil(width / size), size)


def _of_the_body(mu_map: MuMap, pitch: float, length: float) -> np.ndarray | None:
    """The largest |x| and |y| of tissue within the scanner's ``length``."""
    from scipy.ndimage import grey_opening

    size = max(round(_THINNEST * pitch / mu_map.grid.pixel_size), 1)
    thick = MuMap(grey_opening(mu_map.mu, (1, size, size)), mu_map.grid, mu_map.centre)
    points = np.abs(tissue_points(thick))
    points = points[points[:, 2] < length / 2]
    return points[:, :2].max(axis=0) if len(points) else None


def _first_events(source: EventSource) -> EventPiece:
    selection = Selection(with_rows=False)
    pieces = []
    for piece in source.pieces(selection):
        pieces.append(EventPiece(piece.pairs, piece.delayed))
        if selection.events >= _FIRST_EVENTS:
            break
    return joined(pieces)


def _of_the_events(
    events: EventPiece, crystals: np.ndarray, pitch: float, bore: float
) -> np.ndarray | None:
    """The largest |x| and |y| at which the projections have activity, less the delayeds."""
    (xa, ya), (xb, yb) = (crystals[:, :2].astype(np.float32)[end].T for end in events.pairs.T)
    dx, dy = np.abs(xb - xa), np.abs(yb - ya)
    distance = np.abs(xa * yb - xb * ya) / np.maximum(np.hypot(dx, dy), 1e-6)
    step, half = 2 * pitch, []
    for along, across in ((dy, dx), (dx, dy)):  # lines that run along y tell x
        near = (across < along * math.tan(math.pi / 8)) & (distance < bore)
        index = (distance[near] / step).astype(int)
        net, variance = np.bincount(index, 1.0 - 2 * events.delayed[near]), np.bincount(index)
        net = np.where(net > _SIGMAS * np.sqrt(variance), net, 0)
        if not net.any():
            return None
        typical = (net**2).sum() / net.sum()
        half.append(step * (np.flatnonzero(net > _EDGE * typical).max() + 1))
    return np.array(half)
