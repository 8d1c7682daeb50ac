"""The tables of the oblique projector, which sums an image into slabs of depth first.

For each of a few base directions, the image is summed along rays within each slab. A *cell* is one
ray of one slab, and holds a column of samples along the scanner's axis. A line then needs only two
cells of each slab, which all its segments and time-of-flight bins share. See docs/binning.md.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

# The rms blur, in voxels, that a slab's thickness may add along the axis and across a line.
_AXIAL_BLUR, _ACROSS_BLUR = 0.25, 0.14
_THINNEST, _THICKEST = 2.0, 10.0  # in pixels
_OF_TOF_SD = 0.65  # the most that a slab may be thick
_RAY_STEP, _SAMPLE_STEP = 0.75, 0.85  # in pixels, and at most in planes
_POINTS = 4  # along each side of a pixel, which stand for its area
_TOF_CUT = 3.7  # in sd, beyond a bin's edge


class Bins(NamedTuple):
    """The arrays of ``ObliqueSinograms``. ``tof_sd`` is 0 without time of flight."""

    angles: np.ndarray
    positions: np.ndarray
    slopes: np.ndarray
    heights: np.ndarray
    tof: np.ndarray
    tof_sd: float
    tof_bin: float
    spread: tuple[float, ...]


class Layout(NamedTuple):
    """What all the views of a scan share. Lengths are in mm."""

    shape: tuple[int, ...]
    pixel: float
    plane: float
    thickness: float
    directions: int
    #: The step between samples along the axis. Axial bins lie ``phases`` samples apart.
    step: float
    phases: int
    rms_slope: float
    spread: tuple[float, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], spacing: tuple[float, ...], bins: Bins) -> "Layout":
        plane, pixel = spacing[0], spacing[-1]
        slope = float(np.sqrt(np.mean(bins.slopes**2)))
        most = math.sqrt(12) * _AXIAL_BLUR * plane / max(slope, 1e-9)
        most = min(most, _OF_TOF_SD * bins.tof_sd or math.inf)
        thickness = min(max(most / pixel, _THINNEST), _THICKEST)
        directions = 2 * math.ceil(math.pi * thickness / (24 * _ACROSS_BLUR))
        between = float(np.diff(bins.heights[0]).mean()) if bins.heights.shape[1] > 1 else plane
        phases = math.ceil(between / (_SAMPLE_STEP * plane))
        sampling = between / phases, phases
        return cls(
            shape, pixel, plane, thickness * pixel, directions, *sampling, slope, bins.spread
        )

    @property
    def depths(self) -> np.ndarray:
        """Of the slabs' middles."""
        count = math.ceil(2 * self._reach / self.thickness)
        return (np.arange(count) - (count - 1) / 2) * self.thickness

    @property
    def rays(self) -> int:
        blur = _widest(self.across_variances())
        return 2 * (math.ceil(self._reach / (_RAY_STEP * self.pixel)) + blur) + 3

    @property
    def samples(self) -> int:
        """In each phase of a column."""
        count = self.shape[0] * self.plane / self.step + 3
        return math.ceil(count / self.phases)

    def across_variances(self) -> np.ndarray:
        """Of a bin's lines in each slab, in squared steps between rays."""
        angle, position = self.spread[:2]
        return (position**2 + (angle * self.depths) ** 2) / (_RAY_STEP * self.pixel) ** 2

    def axial_variances(self) -> np.ndarray:
        slope, height = self.spread[2:]
        return (height**2 + (slope * self.depths) ** 2) / self.step**2

    def own_variances(self) -> list[float]:
        """The mean blur of this projector along each axis, in voxels², beside the bins' spread.

        A voxel is a box, and is interpolated twice. A slab's content is moved to its middle.
        """
        in_slab = self.thickness**2 / 12
        axial = (self.step**2 / 3 + in_slab * self.rms_slope**2) / self.plane**2
        across = _RAY_STEP**2 / 3 + in_slab * (math.pi / self.directions / self.pixel) ** 2 / 12
        return [1 / 12 + axial, 1 / 12 + across, 1 / 12 + across]

    @property
    def _reach(self) -> float:
        return (math.hypot(*self.shape[1:]) + 1) * self.pixel / 2


def _widest(variances: np.ndarray) -> int:
    return math.ceil(2 * variances.max())


def _taps(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and weights of the narrowest binomial blur that has this variance."""
    taps, passes = np.ones(1), math.ceil(2 * variance)
    for _ in range(passes):
        side = variance / passes / 2
        taps = np.convolve(taps, [side, 1 - 2 * side, side])
    return np.arange(-passes, passes + 1), taps


def _blur(count: int, variance: float) -> sparse.csr_array:
    offsets, taps = _taps(variance)
    return sparse.diags_array(taps, offsets=offsets, shape=(count, count), format="csr")


def _neighbours(places: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """The indices and weights of linear interpolation."""
    low = np.floor(places)
    return (low.astype(np.int64), 1 - (places - low)), (low.astype(np.int64) + 1, places - low)


@functools.lru_cache(maxsize=2)
def to_samples(layout: Layout) -> sparse.csr_array:
    """From the planes to ``(slab, phase, sample)``, with each slab's axial blur.

    The blur is reflected at the image's ends: a bin's lines do not spread out of the scanner.
    """
    planes, count, points = layout.shape[0], layout.samples * layout.phases, 64
    length, own = planes * layout.plane, np.arange(planes * points) // points
    z = (np.arange(planes * points) + 0.5) * layout.plane / points
    by_phase, slabs = np.arange(count).reshape(-1, layout.phases).T.ravel(), []
    for variance in layout.axial_variances():
        offsets, taps = _taps(variance)
        moved = length / 2 - np.abs((z + offsets[:, None] * layout.step) % (2 * length) - length)
        matrix = np.zeros((count, planes))
        for index, weight in _neighbours(moved / layout.step + (count - 1) / 2):
            np.add.at(matrix, (index, own), taps[:, None] * weight)
        slabs.append(matrix[by_phase] * (layout.plane / layout.step / points))
    return sparse.csr_array(np.vstack(slabs))


@functools.lru_cache(maxsize=24)
def to_cells(layout: Layout, direction: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The flat ``(slab, ray)`` of each cell that the image reaches, and the map from the pixels."""
    _, rows, columns = layout.shape
    angle, size, rays = math.pi * direction / layout.directions, layout.pixel, layout.rays
    row, column = np.indices((rows * _POINTS, columns * _POINTS)).reshape(2, -1)
    pixels = row // _POINTS * columns + column // _POINTS
    x = ((column + 0.5) / _POINTS - columns / 2) * size
    y = (rows / 2 - (row + 0.5) / _POINTS) * size
    across = (x * math.cos(angle) + y * math.sin(angle)) / (_RAY_STEP * size) + (rays - 1) / 2
    slabs = len(layout.depths)
    depth = (y * math.cos(angle) - x * math.sin(angle)) / layout.thickness + slabs / 2
    # A point near the border of two slabs is shared, as the small square that it stands for is.
    border = np.rint(depth).astype(np.int64)
    beyond = np.clip(0.5 + (depth - border) * layout.thickness * _POINTS / size, 0, 1)
    matrix = sum(
        sparse.csr_array(
            (share * weight, (slab.clip(0, slabs - 1) * rays + ray, pixels)),
            shape=(slabs * rays, rows * columns),
        )
        for slab, share in ((border - 1, 1 - beyond), (border, beyond))
        for ray, weight in _neighbours(across)
    ) * (size / _RAY_STEP / _POINTS**2)
    blurs = sparse.block_diag([_blur(rays, v) for v in layout.across_variances()], format="csr")
    matrix = sparse.csr_array(blurs @ matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    used = np.flatnonzero(np.diff(matrix.indptr))
    return used, matrix[used]


class Crossings(NamedTuple):
    """Where the transaxial lines cross the slabs. Lines are in the order of their direction."""

    #: Each line's flat ``(view, radial)``, and the first line of each direction.
    lines: np.ndarray
    first_lines: np.ndarray
    #: ``(line, slab, 2)``: the two cells, and their weights.
    cells: np.ndarray
    weights: np.ndarray
    #: ``(line, segment, slab)``: where the first axial bin is among the samples.
    places: np.ndarray
    #: ``(line, segment, slab, tof)``: the path's lengthening, times the time of flight's weight.
    gains: np.ndarray


def crossings_of(layout: Layout, bins: Bins) -> tuple[Crossings, sparse.csr_array, np.ndarray]:
    """With the map from the pixels to the cells of the directions in use, and each cell's slab."""
    angles, positions = bins.angles.ravel(), bins.positions.ravel()
    nearest = np.rint(angles * layout.directions / np.pi).astype(int) % layout.directions
    turn = angles - np.pi * nearest / layout.directions
    lines = np.lexsort((positions * np.cos(turn), nearest))  # neighbours share their cells
    nearest, turn, s = nearest[lines], turn[lines, None], positions[lines, None]
    along = (layout.depths - s * np.sin(turn)) / np.cos(turn)
    rays, slabs = layout.rays, len(layout.depths)
    across = (s * np.cos(turn) - along * np.sin(turn)) / (_RAY_STEP * layout.pixel) + (rays - 1) / 2

    directions, first_lines, own = np.unique(nearest, return_index=True, return_inverse=True)
    used, matrices = zip(*(to_cells(layout, int(d)) for d in directions), strict=True)
    first_cells = np.cumsum([0, *map(len, used)])
    numbers = np.full((len(directions), slabs * rays), -1)
    for row, reached, first in zip(numbers, used, first_cells, strict=False):
        row[reached] = first + np.arange(len(reached))
    ray, weights = (np.stack(x, -1) for x in zip(*_neighbours(across), strict=True))
    cells = numbers[own[:, None, None], np.arange(slabs)[:, None] * rays + ray.clip(0, rays - 1)]
    weights = weights * ((cells >= 0) & (ray >= 0) & (ray < rays)) / np.abs(np.cos(turn))[..., None]
    cells = np.where(cells >= 0, cells, first_cells[own][:, None, None])

    slopes = bins.slopes[lines % bins.angles.shape[1]][..., None]
    z = bins.heights[:, :1] + slopes * along[:, None]
    places = z / layout.step + (layout.samples * layout.phases - 1) / 2
    stretch = np.hypot(1, slopes)
    gains = stretch[..., None] * _tof_weights(layout, bins, stretch * along[:, None])
    whole = (lines, np.append(first_lines, len(lines)), cells)
    tables = [x.astype(np.int32) for x in whole]
    tables += [x.astype(np.float32) for x in (weights, places, gains)]
    slab_of = (np.concatenate(used) // rays).astype(np.int32)
    crossings = Crossings(*map(np.ascontiguousarray, tables))
    return crossings, sparse.vstack(matrices, format="csr"), slab_of


def _tof_weights(layout: Layout, bins: Bins, along: np.ndarray) -> np.ndarray:
    """The slab's thickness adds to the timing's variance, and so is taken off it."""
    if not bins.tof_sd:
        return np.ones((*along.shape, 1))
    sd = math.sqrt(max(bins.tof_sd**2 - layout.thickness**2 / 12, bins.tof_sd**2 / 2))
    off, half = np.abs(along[..., None] - bins.tof) / sd, bins.tof_bin / sd / 2
    if half:
        weights = special.ndtr(half - off) - special.ndtr(-half - off)
    else:
        weights = np.exp(-(off**2) / 2) / (sd * math.sqrt(2 * math.pi))
    return weights * (off < half + _TOF_CUT)
