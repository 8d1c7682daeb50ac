"""An MR or CT image as a few classes of intensity, each with a level of activity."""

import warnings

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.model.unknowns import Unknown

_CLASSES = 9  # air, a few tissues, and the mixtures between them
_ROUNDS = 30  # of k-means
_SAMPLE = 100_000  # intensities that place the classes
_TAILS = (0.1, 99.9)  # percentiles, beyond which intensities are stray
_LOG_SD = 1.5  # of a class's level: a twentieth to twenty times is within two sd


class Tissues(nn.Module):
    """Σ_c q_c exp(α_c), where q_c is a pixel's share of class c, linear between the classes.

    Where the activity ignores the image, the counts find the α equal, and nothing is imposed.
    Their mean is taken off, since the field has that.
    """

    shares: Tensor  # (class, *grid)
    weights: Tensor

    def __init__(self, fine: np.ndarray, activity: Tensor) -> None:
        """``activity`` is a rough image, which says where the classes matter."""
        super().__init__()
        shape = activity.shape
        split = [x for n, f in zip(shape, fine.shape, strict=True) for x in (n, f // n)]
        centres = _centres(fine.ravel()[:: 1 + fine.size // _SAMPLE])
        hats = (np.interp(fine, centres, unit) for unit in np.eye(len(centres)))
        shares = [hat.reshape(split).mean(tuple(range(1, len(split), 2))) for hat in hats]
        self.register_buffer("shares", torch.tensor(np.stack(shares)).to(activity), False)
        weights = (self.shares * activity).flatten(1).sum(1)
        self.register_buffer("weights", weights / weights.sum(), persistent=False)
        self.levels = Unknown("tissue_levels", 0.0, _LOG_SD, shape=(len(centres),))

    def forward(self, share: float = 1.0) -> Tensor:
        logs = share * self.levels.value
        return self.paint(torch.exp(logs - (logs * self.weights).sum(1, keepdim=True)))

    def paint(self, levels: Tensor) -> Tensor:
        return (self.shares.flatten(1).T @ levels.T).T.reshape(-1, *self.shares.shape[1:])

    def sums(self, image: Tensor) -> Tensor:
        return image.flatten(1) @ self.shares.flatten(1).T


def _centres(values: np.ndarray) -> np.ndarray:
    """By k-means, from even steps. A class is dropped as soon as it is empty."""
    from scipy.cluster.vq import kmeans2

    low, high = np.percentile(values, _TAILS)
    values = (values.clip(low, high) if high > low else values).astype(np.float64)
    centres = np.linspace(values.min(), values.max(), _CLASSES)
    for _ in range(_ROUNDS):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres, nearest = kmeans2(values, centres, iter=1, minit="matrix")
        centres = centres[np.bincount(nearest, minlength=len(centres)) > 0]
    return centres
