"""The scanner's resolution: a Gaussian blur of the activity, whose width may be sampled."""

import torch
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.separable import FWHM_PER_SIGMA, along_axes, blur, cosine_basis
from torchpet.model.gaussian import squared_frequencies
from torchpet.model.unknowns import Unknown

_ROUNDING = 1e-5  # of the mean activity: a floor that float32's errors do not reach


class Resolution(nn.Module):
    """G = exp(σ² Δ / 2), the grid's heat kernel, with σ = ``fwhm`` / 2.355. It is symmetric."""

    frequencies: Tensor

    def __init__(self, grid: Grid, fwhm: float, fwhm_sd: float) -> None:
        super().__init__()
        self.grid, self.fwhm = grid, fwhm
        self.width = Unknown("fwhm", fwhm, fwhm_sd, positive=True) if fwhm_sd else None
        if self.width is not None:
            self.register_buffer("frequencies", squared_frequencies(grid), persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        if self.width is None:
            sigma = self.fwhm / FWHM_PER_SIGMA
            return blur(image, [sigma / h for h in self.grid.spacing]) if sigma else image
        bases = [cosine_basis(n).to(image) for n in self.grid.shape]
        variance = (self.width.value / FWHM_PER_SIGMA) ** 2
        decay = torch.exp((self.frequencies[..., None] * (variance / -2)).clamp_min(-40))
        # Rounding leaves errors of either sign where the image is 0. A slightly larger constant
        # mode lifts it clear of them.
        decay = decay + _ROUNDING * (self.frequencies[..., None] == 0)
        modes = along_axes(image, bases) * decay.movedim(-1, 0)
        return along_axes(modes, [basis.T for basis in bases])
