"""The scanner's resolution: a Gaussian blur of the activity, whose width may be sampled."""

import numpy as np
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.differences import screened_laplacian
from torchpet.kernels.heat import heat, heat_taps
from torchpet.kernels.separable import FWHM_PER_SIGMA
from torchpet.model.unknowns import Unknown


class Resolution(nn.Module):
    """G = exp(σ² Δ / 2), the grid's heat kernel, with σ = ``fwhm`` / 2.355. It is symmetric."""

    def __init__(self, grid: Grid, fwhm: float, fwhm_sd: float) -> None:
        super().__init__()
        self.grid, self.fwhm = grid, fwhm
        self.width = Unknown("fwhm", fwhm, fwhm_sd, positive=True) if fwhm_sd else None
        if self.width is not None:
            self.width.is_confounded = True
        self._known: tuple[bytes, list[np.ndarray]] = (b"", [])

    def forward(self, image: Tensor) -> Tensor:
        if self.width is None:
            sigmas = [round(self.fwhm / FWHM_PER_SIGMA / h, 2) for h in self.grid.spacing]
            return heat(image, self._taps(np.square(sigmas)[:, None])) if self.fwhm else image
        variance = (self.width.over(image[0]) / FWHM_PER_SIGMA) ** 2
        per_pixel = [h**-2 for h in self.grid.spacing]
        blurred = heat(image, self._taps(np.outer(per_pixel, variance.detach().cpu().numpy())))
        if not variance.requires_grad:
            return blurred
        # This adds zero, and tells autograd that dG/dσ² = Δ G / 2.
        laplacian = blurred - screened_laplacian(blurred, per_pixel)
        return blurred + (variance - variance.detach()) / 2 * laplacian

    def _taps(self, variances: np.ndarray) -> list[np.ndarray]:
        """For ``(axis, chain)`` variances in pixels², which stay the same along a path."""
        if variances.tobytes() != self._known[0]:
            self._known = variances.tobytes(), [heat_taps(axis) for axis in variances]
        return self._known[1]
