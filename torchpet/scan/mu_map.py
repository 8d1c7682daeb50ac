"""The map of attenuation coefficients that a scan's factors were made from."""

import numpy as np

from torchpet.grid import Grid
from torchpet.scan.geometry import Geometry, Lines, ParallelBeam
from torchpet.scan.line_integrals import line_integrals
from torchpet.scan.oblique import ObliqueSinograms
from torchpet.scan.oblique_integrals import oblique_integrals

#: The least μ that counts as tissue, per mm. It is less than lung's.
TISSUE = 0.0015


class MuMap:
    """The linear attenuation coefficient μ at 511 keV, in 1/mm.

    The map has a ``grid`` of its own, since the bed and the arms attenuate even where they lie
    beyond the image. That grid's middle is at ``centre``: x, y and z in the scan's axes. A
    sinogram's map is centred, and has the sinogram's planes. ``source`` names the user's file.
    """

    def __init__(
        self, mu: np.ndarray, grid: Grid, centre: np.ndarray | None = None, source: str = ""
    ) -> None:
        self.mu, self.grid, self.source = mu.astype(np.float32), grid, source
        self.centre = np.zeros(3) if centre is None else centre

    def __eq__(self, other: object) -> bool:
        """Maps are equal by their values and places, whatever file they came from."""
        if not isinstance(other, MuMap) or self.grid.spacing != other.grid.spacing:
            return False
        return np.array_equal(self.mu, other.mu) and np.array_equal(self.centre, other.centre)

    def integrals(self, geometry: Geometry) -> np.ndarray:
        """∫ μ dl along the whole line of each bin, whatever its time of flight."""
        if isinstance(geometry, ParallelBeam):
            return line_integrals(self.mu, self.grid, geometry.angles, geometry.bin_positions)
        if isinstance(geometry, ObliqueSinograms):
            integrals = oblique_integrals(self.mu, self.grid, self.centre, geometry)
            return np.broadcast_to(integrals, geometry.shape)
        return np.concatenate([self._along(*piece.lines()) for _, piece in geometry.pieces()])

    def survival(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The chance that both photons escape, on each line between two points."""
        return np.exp(-self._along(first, second))

    def tissue_on(self, grid: Grid) -> np.ndarray:
        """Where an image's voxels may be in the body.

        Cavities within a plane count, and so do the planes and edges that the map doesn't reach:
        its border is continued outward.
        """
        from scipy.ndimage import binary_fill_holes

        own, nearest = self.grid, []
        offsets = (self.centre * [1, -1, 1])[::-1][-len(grid.shape) :]
        for n, h, m, step, offset in zip(
            grid.shape, grid.spacing, own.shape, own.spacing, offsets, strict=True
        ):
            places = ((np.arange(n) - (n - 1) / 2) * h - offset) / step + (m - 1) / 2
            nearest.append(places.round().clip(0, m - 1).astype(int))
        tissue = self.mu[np.ix_(*nearest)] > TISSUE
        planes = tissue.reshape(-1, *grid.shape[-2:])
        return np.stack([binary_fill_holes(plane) for plane in planes]).reshape(grid.shape)

    def _along(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        import torch

        centred = Lines(*(ends - self.centre[: ends.shape[-1]] for ends in (first, second)))
        integrals = centred.projection(self.grid).project(torch.from_numpy(self.mu)[None])
        return integrals[0].double().numpy()
