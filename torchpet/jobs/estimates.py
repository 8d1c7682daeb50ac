"""Point estimates: from a scan to one image of the activity, in the scan's unit."""

import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import torch

from torchpet.errors import InputWarning, integer, number
from torchpet.io.scans import opened_scan
from torchpet.kernels.separable import blur
from torchpet.model.assembly import assemble, measurement
from torchpet.model.likelihoods import Likelihood
from torchpet.model.mlem import mlem_iterates
from torchpet.model.operators import Operator
from torchpet.model.posterior import Posterior
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.optimize.admm import minimise
from torchpet.optimize.fbp import filtered_back_projection
from torchpet.sampling.chains import scattered
from torchpet.sampling.run import LEARNING_CHAINS
from torchpet.scan import Scan
from torchpet.selection.stages import learning_stages


def fbp(scan: Scan | str | Path, *, fwhm: float = 0.0) -> np.ndarray:
    """Filtered back-projection, then a Gaussian blur of ``fwhm`` within each plane."""
    scan, fwhm = opened_scan(scan), number("fwhm", fwhm, least=0)
    return _smoothed(torch.from_numpy(filtered_back_projection(scan))[None], scan, fwhm)


@torch.no_grad()
def mlem(
    scan: Scan | str | Path,
    *,
    iterations: int = 30,
    fwhm: float = 0.0,
    operator: Operator | None = None,
) -> np.ndarray:
    """MLEM from a flat image, then a Gaussian blur of ``fwhm`` within each plane."""
    scan, fwhm = opened_scan(scan), number("fwhm", fwhm, least=0)
    skipped = integer("iterations", iterations, least=1) - 1
    iterates = mlem_iterates(*measurement(scan, operator))
    return _smoothed(next(itertools.islice(iterates, skipped, None)), scan, fwhm)


def map_estimate(
    scan: Scan | str | Path,
    *,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    prior: Prior | None = None,
    likelihood: Likelihood | None = None,
    tolerance: float = 1e-3,
    iterations: int = 300,
) -> np.ndarray:
    """f(z) at the mode of the posterior of z, found by ADMM. It warns if that doesn't converge.

    The components are those of ``reconstruct``, and settings left at ``auto`` are learnt first.
    """
    posterior = assemble(opened_scan(scan), operator, reparametrization, prior, likelihood)
    return _minimum(posterior, True, tolerance, iterations)


def admm(
    scan: Scan | str | Path,
    *,
    prior: Prior,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    likelihood: Likelihood | None = None,
    tolerance: float = 1e-3,
    iterations: int = 300,
) -> np.ndarray:
    """f(z*), where z* minimises Φ + λ TV over the prior's modes: the centre of PD-pCN.

    It is ``map_estimate`` without the pull of the prior's Gaussian part.
    """
    posterior = assemble(opened_scan(scan), operator, reparametrization, prior, likelihood)
    return _minimum(posterior, False, tolerance, iterations)


@torch.no_grad()
def _minimum(posterior: Posterior, gaussian: bool, tolerance: float, iterations: int) -> np.ndarray:
    tolerance = number("tolerance", tolerance, above=0)
    iterations = integer("iterations", iterations, least=1)
    start = _learn(posterior).double()
    target = posterior.double().target()  # in float32, a line search stalls on rounding errors
    found = minimise(target, start, gaussian=gaussian, tolerance=tolerance, iterations=iterations)
    if not found.converged:
        warnings.warn(f"{found.complaint} Raise iterations.", InputWarning, stacklevel=4)
    return posterior.reparametrization(found.z)[0].contiguous().numpy()


def _learn(posterior: Posterior) -> torch.Tensor:
    """Choose the hyperparameters that are left to ``auto``, and return a rough image of z."""
    if not (stages := learning_stages(posterior)):
        return posterior.start
    generator = torch.Generator().manual_seed(0)
    z = scattered(posterior, LEARNING_CHAINS, generator)
    for stage in stages:
        stage.begin(z)
        while stage.taken < stage.steps:
            stage.advance(generator)
            stage.taken += 1
        z = stage.chains.state.z
    return z.mean(0, keepdim=True)


def _smoothed(batch: torch.Tensor, scan: Scan, fwhm: float) -> np.ndarray:
    sigma = fwhm / math.sqrt(8 * math.log(2)) / scan.grid.pixel_size
    return (blur(batch, [sigma] * 2) if fwhm else batch)[0].double().contiguous().numpy()
