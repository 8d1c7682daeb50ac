"""The body on a coarse grid that holds all of its matter, and reaches beyond the scan's ends."""

import math

import numpy as np

from torchpet.grid import Grid
from torchpet.kernels.scatter import Medium
from torchpet.scan.mu_map import TISSUE, MuMap

#: The sources of the activity: within the scan's planes, before the first, and after the last.
INSIDE, BELOW, ABOVE = range(3)

_MOST_PLANES = 40
_BEYOND = 0.5  # of the ring's radius. From further out, a photon must turn by over 50° to count
_OCCUPIED = 0.05  # of a voxel's volume, for it to hold activity
_BORE = 0.9  # of the ring's radius: matter further out is the scanner's own
_EDGE = 2  # planes, whose activity is the guess for what lies beyond them
_LEAST_GUESS = 0.1  # of the body's mean activity, so that an amplitude has something to scale


class Body:
    """The scan covers z from ``low`` to ``high``. Where the map ends, its last plane is continued.

    ``grid`` has only the scan's planes, and its middle is at ``centre``. Images are as on a grid.
    """

    def __init__(self, mu_map: MuMap, voxel: float, low: float, high: float, radius: float) -> None:
        own, (x, y, z) = mu_map.grid, mu_map.centre
        is_tissue = mu_map.mu > TISSUE
        rows, columns = np.nonzero(is_tissue.any(0))
        reach = max(
            np.abs((columns - (own.shape[2] - 1) / 2) * own.pixel_size + x).max(initial=0),
            np.abs((rows - (own.shape[1] - 1) / 2) * own.pixel_size - y).max(initial=0),
        )
        side = 2 * math.ceil(min(reach + own.pixel_size, radius) / voxel)
        planes = min(max(round((high - low) / voxel), 1), _MOST_PLANES)
        spacing = (high - low) / planes
        margin = math.ceil(_BEYOND * radius / spacing)
        self.grid = Grid((planes, side, side), voxel, spacing)
        self.centre, self._inside = np.array([0, 0, (low + high) / 2]), slice(margin, -margin)

        axial = low + np.arange(-margin, planes + margin + 1) * spacing
        across = (np.arange(side + 1) - side / 2) * voxel
        matrices = (
            _averaging(axial - z, own.shape[0], own.plane_spacing, continued=True),
            _averaging(across + y, own.shape[1], own.pixel_size),
            _averaging(across - x, own.shape[2], own.pixel_size),
        )
        self._axes = [(edges[1:] + edges[:-1]) / 2 for edges in (across, across, axial)]
        in_bore = np.hypot(self._axes[0], self._axes[1][:, None]) < _BORE * radius
        self._mu, self._tissue = (
            in_bore * (matrices[1] @ np.tensordot(matrices[0], image, 1) @ matrices[2].T)
            for image in (mu_map.mu, is_tissue.astype(np.float32))
        )
        self._tissue[self._tissue < _OCCUPIED] = 0

    @property
    def support(self) -> np.ndarray:
        """The voxels of the ``grid`` that may hold activity."""
        return self._tissue[self._inside] > 0

    def outline(self) -> MuMap:
        """A map whose integral along a line is its length within the support."""
        return MuMap(self._tissue > 0, self._whole_grid(), self.centre)

    def medium(self, activity: np.ndarray) -> Medium:
        """Beyond each end, the tissue is given the mean activity of the planes at that end."""
        tissue, inside = self._tissue[self._inside], self._inside
        whole, sources = np.zeros(self._mu.shape), np.full(len(self._mu), INSIDE)
        whole[inside] = activity
        for source, beyond, edge in (
            (BELOW, slice(inside.start), slice(_EDGE)),
            (ABOVE, slice(inside.stop, None), slice(-_EDGE, None)),
        ):
            level = activity[edge].sum() / max(tissue[edge].sum(), 1)
            level = max(level, _LEAST_GUESS * activity.sum() / tissue.sum())
            whole[beyond], sources[beyond] = level * self._tissue[beyond], source
        origin, spacing = np.array([x[0] for x in self._axes]), np.array(self.grid.spacing[::-1])
        return Medium(whole[:, ::-1], self._mu[:, ::-1], origin, spacing, sources)

    def scatter_points(self, count: int) -> np.ndarray:
        """About so many cubes of matter, each as the x, y and z of its centroid, and its ∫ μ dV."""
        mu, volume = self._mu[:, ::-1], math.prod(self.grid.spacing)
        index = np.nonzero(mu > _OCCUPIED * TISSUE)
        places = np.column_stack([x[i] for x, i in zip(self._axes, index[::-1], strict=True)])
        cubes = np.floor(places / (len(places) * volume / count) ** (1 / 3))
        cube = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
        masses = np.bincount(cube, mu[index])
        centroids = [np.bincount(cube, mu[index] * x) / masses for x in places.T]
        return np.column_stack([*centroids, masses * volume])

    def _whole_grid(self) -> Grid:
        return Grid(self._mu.shape, self.grid.pixel_size, self.grid.plane_spacing)


def _averaging(edges: np.ndarray, count: int, size: float, continued: bool = False) -> np.ndarray:
    """The matrix from ``count`` cells, centred on 0, to the means between these edges."""
    old = (np.arange(count + 1) - count / 2) * size
    if continued:
        old[0], old[-1] = -np.inf, np.inf
    overlaps = np.minimum(edges[1:, None], old[1:]) - np.maximum(edges[:-1, None], old[:-1])
    return (overlaps.clip(0) / np.diff(edges)[:, None]).astype(np.float32)
