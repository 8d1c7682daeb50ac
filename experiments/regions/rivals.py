"""Region means from MLEM: as they are, and corrected by the geometric transfer matrix (GTM)."""

import numpy as np
import torch

from experiments.regions.scanner import block_mean, blurred, projected
from torchpet import Radon, Scan
from torchpet.kernels.layout import chains_innermost

ITERATIONS = 150
RIVALS = ("GTM", "GTM through MLEM", "MLEM")
_INTERPOLATION = 1 / 6  # pixels²: the variance of the projector's own blur, which MLEM undoes
_STEP = 0.1  # of a level, in the differences that give a spread function


def mlem(scan: Scan, sinograms: np.ndarray) -> np.ndarray:
    """MLEM with no model of the resolution, on each of a batch of counts in place of the scan's."""
    radon = Radon()
    radon.setup(scan)
    factors, background = (torch.tensor(a).float() for a in (scan.factors, scan.background))
    sensitivity, images = radon.adjoint(factors[None]).clamp_min(1e-20), []
    for counts in torch.tensor(sinograms).float().split(16):
        counts = chains_innermost(counts * factors)
        image = chains_innermost(torch.ones(len(counts), *scan.grid.shape))
        for _ in range(ITERATIONS):
            ratios = counts / (factors * radon(image) + background)
            image = (image * radon.adjoint(ratios) / sensitivity).clamp_min(1e-12)
        images.append(image)
    return torch.cat(images).double().numpy()


def rival_means(
    scan: Scan, labels: np.ndarray, body: np.ndarray, fwhm: float
) -> dict[str, np.ndarray]:
    """Each label's mean by each of ``RIVALS``. The rest of the ``body`` is one more region.

    ``GTM`` blurs each fine outline by the resolution. ``GTM through MLEM`` also projects it and
    takes MLEM's response to it, and so allows for the pixels and for MLEM's slow convergence.
    """
    grid = scan.grid
    masks = [labels == label for label in np.unique(labels[labels != 0])] + [body & (labels == 0)]
    shares = np.stack([block_mean(mask, grid.shape).ravel() for mask in masks])

    def means(images: np.ndarray) -> np.ndarray:
        return images.reshape(len(images), -1) @ shares.T / shares.sum(axis=1)

    spread = np.stack([blurred(mask, grid, fwhm, _INTERPOLATION) for mask in masks])
    observed = means(mlem(scan, scan.counts[None]))[0]
    transfer = means(block_mean(spread, (len(masks), *grid.shape))).T
    plain = np.linalg.solve(transfer, observed)

    # MLEM is not linear, so its response is taken about the first estimate.
    start = np.maximum(plain, 0.02 * observed.mean())
    spread = np.stack([blurred(mask, grid, fwhm) for mask in masks])
    trues = scan.factors * projected(spread, grid, scan.angles, scan.bin_positions)
    levels = np.vstack([start, start + np.diag(_STEP * start)])
    responses = means(mlem(scan, np.tensordot(levels, trues, 1) + scan.background))
    transfer = (responses[1:] - responses[0]).T / (_STEP * start)
    through = start + np.linalg.solve(transfer, observed - responses[0])
    return dict(zip(RIVALS, (plain[:-1], through[:-1], observed[:-1]), strict=True))
