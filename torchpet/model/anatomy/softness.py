"""Whether the uptake jumps at a structure's outline, or falls through it."""

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels import lanes
from torchpet.kernels.heat import heat, heat_taps
from torchpet.kernels.shares import Shares
from torchpet.model.forward.linear import linear
from torchpet.model.learning.observation import Observation, Phase
from torchpet.model.learning.update import Proposal, Update
from torchpet.model.unknowns import Unknown

# The sd of a wholly soft outline's blur. The counts resolve a wider slope, which the field follows.
WIDTH = {"mm": 3.0, "pixel": 1.5}
_SD = 0.6  # of a softness. Its range is about 0 to 1, but a wall at 0 would stop the chains


def may_be_soft(levels: Tensor) -> Tensor:
    """The cells with a level. Of an atlas's many, only the few that stand out as a tumour does."""
    cells = levels.nonzero()[:, 0]
    if len(cells) <= lanes.WIDTH:
        return cells
    hottest = levels.topk(lanes.WIDTH).indices.sort().values
    return hottest[levels[hottest] > 2 * levels[cells].median()]


class Softness(nn.Module):
    """A fraction w_k of structure k's edge is blurred. Where two meet, the hotter decides."""

    levels: Tensor
    total: Tensor
    candidates: Tensor  # (candidate, cell): a 1 in each row

    def __init__(
        self, shares: Shares, grid: Grid, width: float, levels: Tensor, cells: Tensor
    ) -> None:
        """``levels`` are first guesses, with 0 for the background. The ``cells`` may be soft."""
        super().__init__()
        self._shares = shares
        self._taps = [heat_taps(np.array([(width / h) ** 2])) for h in grid.spacing]
        self.fractions = Unknown("outline_softness", 0.0, _SD, shape=(len(cells),))
        total = self.blur(shares.paint(levels))
        self.register_buffer("levels", levels, persistent=False)
        self.register_buffer("total", total + 1e-6 * total.max() + 1e-30, persistent=False)
        self.register_buffer("candidates", torch.eye(levels.shape[1]).to(levels)[cells], False)

    def forward(self, is_soft: Tensor) -> Tensor:
        """w, as an image for each chain. ``is_soft`` is 1 or 0 for each candidate."""
        fractions = (self.fractions.value * is_soft) @ self.candidates
        return self.blur(self._shares.paint(self.levels * fractions)) / self.total

    def blur(self, images: Tensor) -> Tensor:
        def apply(x: Tensor) -> Tensor:
            return heat(x, self._taps)

        return linear(images, apply, apply)


class SoftnessUpdate(Update):
    """Until the selection every outline may be soft. Then only those stay so that probably are."""

    reads_covariances = True

    def __init__(self, name: str) -> None:
        self._name = name

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        if seen.phase != Phase.SELECTION:
            return Proposal()
        mean = seen.position[self._name].mean(0).double().cpu().numpy()
        root = seen.covariance_roots[self._name].double().cpu().numpy()
        # Each outline is tested with the others sharp, or neighbours' w could cancel each other.
        precision = np.linalg.inv(root.T @ root)
        information = (precision.diagonal() - 1).clip(1e-6)  # the counts', without the prior's
        estimates, errors = _SD * precision @ mean / information, _SD / np.sqrt(information)
        is_soft = torch.from_numpy(chances_of_being_soft(estimates, errors) > 0.5)
        return Proposal({"is_soft": is_soft, "soft_outlines": float(is_soft.sum())})


def chances_of_being_soft(estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Given normal estimates of w: the posterior chance of w ~ U(0, 1), against w = 0.

    The fraction of soft structures in the scan is integrated out, so each learns from the others.
    Its prior is uniform for one structure. For K of them it expects one soft outline in all, since
    many labels come from an atlas of tissues.
    """
    from scipy import special, stats

    grid = ((np.arange(200) + 0.5) / 200)[:, None]
    soft = special.logsumexp(stats.norm.logpdf(estimates, grid, errors), 0, b=1 / len(grid))
    sharp, fraction = stats.norm.logpdf(estimates, 0, errors), stats.beta(1, len(errors)).ppf(grid)
    as_soft = np.log(fraction) + soft
    either = np.logaddexp(as_soft, np.log1p(-fraction) + sharp)
    return special.softmax(either.sum(1)) @ np.exp(as_soft - either)
