"""The scanner's resolution: a Gaussian blur of the activity, whose width may be sampled."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.kernels.heat import gaussian_taps, heat, heat_taps
from torchpet.model.unknowns import Unknown

_AVERAGING = 1 / 12  # the variance of a mean over a pixel, in pixels²
_NUDGE = 1e-3  # of the variance in pixels², for the taps' derivative


class Resolution(nn.Module):
    """G = exp(σ² Δ / 2), the grid's heat kernel, with σ = ``fwhm`` / 2.355. It is symmetric.

    Across the planes the width is ``axial``, if that is given.

    With an ``allowance``, a variance in pixels² for each axis, G is a sampled Gaussian of σ² less
    that, or no blur if nothing is left.
    """

    def __init__(self, grid: Grid, fwhm: float, fwhm_sd: float, axial: float | None) -> None:
        super().__init__()
        self.grid, self.fwhm = grid, fwhm
        self._widths = [fwhm if axial is None else axial, fwhm, fwhm][-len(grid.shape) :]
        self.width = Unknown("fwhm", fwhm, fwhm_sd, positive=True) if fwhm_sd else None
        if self.width is not None:
            self.width.is_confounded = True
        self.allowance: list[float] | None = None
        self._known: tuple[object, list[np.ndarray]] = (None, [])

    def allow_for_pixels(self, interpolation: Sequence[float]) -> list[float]:
        """Take off the blur of the mean over a pixel and of the projector's ``interpolation``.

        Returns what is left of it along each axis, in pixels². No scanner is taken to be sharper
        than the mean over a pixel, so a width that is not given leaves only the interpolation.
        """
        self.allowance = [_AVERAGING + variance for variance in interpolation]
        scanner = (np.divide(self._widths, self.grid.spacing) / FWHM_PER_SIGMA) ** 2
        return (self.allowance - scanner.clip(_AVERAGING)).clip(0).round(6).tolist()

    def forward(self, image: Tensor) -> Tensor:
        axes = zip(self._widths, self.grid.spacing, strict=True)
        if self.width is None:
            sigmas = [[round(width / FWHM_PER_SIGMA / h, 2)] for width, h in axes]
            return heat(image, self._kept_taps(np.square(sigmas))) if any(self._widths) else image
        variance = (self.width.over(image[0]) / FWHM_PER_SIGMA) ** 2
        per_pixel = [(width / self.fwhm / h) ** 2 for width, h in axes]
        variances = np.outer(per_pixel, variance.detach().cpu().numpy())
        taps = self._kept_taps(variances)
        blurred = heat(image, taps)
        if not variance.requires_grad:
            return blurred
        # What follows adds zero, and tells autograd the slope in the variance.
        both = self._taps(np.hstack([variances + _NUDGE, variances - _NUDGE]))
        changes = [np.subtract(*np.hsplit(axis, 2)) / (2 * _NUDGE) for axis in both]
        slope = sum(
            heat(image, [*taps[:axis], scale * changes[axis], *taps[axis + 1 :]])
            for axis, scale in enumerate(per_pixel)
        )
        return blurred + (variance - variance.detach()) * slope

    def adjoint(self, image: Tensor) -> Tensor:
        return self(image)

    def _taps(self, variances: np.ndarray) -> list[np.ndarray]:
        """For ``(axis, chain)`` variances in pixels²."""
        if self.allowance is None:
            return [heat_taps(axis) for axis in variances]
        return [gaussian_taps(v - less) for v, less in zip(variances, self.allowance, strict=True)]

    def _kept_taps(self, variances: np.ndarray) -> list[np.ndarray]:
        """They stay the same along z's whole path."""
        if (key := (variances.tobytes(), self.allowance)) != self._known[0]:
            self._known = key, self._taps(variances)
        return self._known[1]
