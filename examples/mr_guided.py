"""A term that smooths within the tissues of an MR image, and spares their borders.

PYTHONPATH=examples torchpet run --config-dir examples/conf prior=mr_guided prior.path=t1.nii.gz
"""

import torch

import torchpet


class MRGuided(torchpet.Term):
    """β/2 Σ w (z - z')² over neighbours, with w = exp(-((m - m') / contrast)²).

    m is the MR image over its maximum. It must be registered to the scan. The term joins the
    default prior, which is learnt with it in place.
    """

    def __init__(self, path: str, beta: float = 2.0, contrast: float = 0.05) -> None:
        super().__init__()
        self.mr = torchpet.SideImage(path)  # put on the scan's grid, and stored with the run
        self.beta, self.contrast = beta, contrast

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        mr, total = self.mr.values / self.mr.values.max(), 0
        for axis in range(-mr.ndim, 0):
            weights = torch.exp(-((mr.diff(dim=axis) / self.contrast) ** 2))
            total = total + (weights * z.diff(dim=axis) ** 2).flatten(1).sum(1, dtype=torch.float64)
        return self.beta / 2 * total
