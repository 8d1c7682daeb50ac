"""The part of the scatter's error that the counts cannot tell from activity.

The amplitudes are pinned down by the lines beside the body. If the bases' shapes are wrong within
it, the image takes up the difference and fits as well as before. So the counts measure an apparent
activity w, and the activity is u = w exp(-e g). Here e is the relative error of the scatter within
the body, which keeps its prior, and g is the fraction by which each voxel falls as scatter rises.
"""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.separable import blur
from torchpet.model.data_term import DataTerm
from torchpet.model.unknowns import Unknown, bound

# Multiple scatter and activity beyond the scanner make about a fifth of the scatter, and their
# shapes are only approximated, to about a fifth.
_SD = 0.04
_STEP = 0.1  # of the scatter, for the finite difference
_BLUR = 0.02  # of the grid's width: g is as smooth as the scatter, but MLEM's images are noisy
_MOST = 10.0  # of g, which has no meaning where there is no activity


class ScatterError(nn.Module):
    """``reconstructed`` makes an image at the unknowns' current values, as it made ``image``."""

    response: Tensor

    def __init__(
        self,
        data: DataTerm,
        amplitudes: Iterable[str],
        grid: Grid,
        image: Tensor,
        reconstructed: Callable[[], Tensor],
    ) -> None:
        super().__init__()
        self.error = Unknown("scatter_error", 0.0, _SD)
        unknowns = [data.unknowns.by_name[name] for name in amplitudes]
        with bound({own.name: own.whiten((1 + _STEP) * own.value) for own in unknowns}):
            lower = reconstructed()
        sigmas = [_BLUR * max(grid.shape[-2:]) * grid.pixel_size / h for h in grid.spacing]
        fall, level = blur(torch.cat([image - lower, image]) * data.sensitivity(), sigmas)
        response = torch.where(level > 0, fall / level / _STEP, 0).clamp(0, _MOST)
        self.register_buffer("response", response, persistent=False)

    def forward(self, values: Mapping[str, Tensor]) -> Tensor:
        """u / w for each chain, from the unknowns' values by name."""
        return torch.exp(
            -values[self.error.name].reshape(-1, *[1] * self.response.ndim) * self.response
        )
