"""Point estimates: from a scan to one image of the activity, in the scan's unit."""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpet.errors import InputWarning, integer, number
from torchpet.io.scans import opened_scan
from torchpet.jobs.anatomy import anatomy_part
from torchpet.jobs.identity import COMPONENTS
from torchpet.jobs.posterior import assembled, learn_hyperparameters
from torchpet.jobs.shards.terms import whole_data_term
from torchpet.jobs.side_images import with_images
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.kernels.separable import blur
from torchpet.model.anatomy import Anatomy
from torchpet.model.component import cast
from torchpet.model.likelihoods import Likelihood
from torchpet.model.mlem import mlem_image
from torchpet.model.operators import Operator
from torchpet.model.osem import number_of_subsets, osem_image
from torchpet.model.posterior import Posterior
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.model.target import Target
from torchpet.model.terms import Term
from torchpet.optimize.admm import minimise
from torchpet.optimize.fbp import filtered_back_projection
from torchpet.scan import Scan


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
    iterations = integer("iterations", iterations, least=1)
    data = whole_data_term(scan, **with_images({"operator": operator}, scan.grid)[0])
    return _smoothed(mlem_image(data, iterations), scan, fwhm)


@torch.no_grad()
def osem(
    scan: Scan | str | Path,
    *,
    iterations: int = 4,
    subsets: int | None = None,
    fwhm: float = 0.0,
    operator: Operator | None = None,
) -> np.ndarray:
    """Ordered-subsets EM from a flat image, then a Gaussian blur of ``fwhm`` within each plane.

    An iteration makes one MLEM update with each subset in turn, so one subset is ``mlem``.
    Subset k of n has every nth view of a sinogram, row of ``Lines`` or event of a list, from the
    kth on. ``subsets`` defaults to 8, or to fewer if the scan has too few views or counts.
    """
    scan, fwhm = opened_scan(scan), number("fwhm", fwhm, least=0)
    iterations = integer("iterations", iterations, least=1)
    subsets = number_of_subsets(scan, subsets)
    make = functools.partial(whole_data_term, **with_images({"operator": operator}, scan.grid)[0])
    return _smoothed(osem_image(scan, make, iterations, subsets), scan, fwhm)


def map_estimate(
    scan: Scan | str | Path,
    *,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    prior: Prior | Term | None = None,
    likelihood: Likelihood | None = None,
    anatomy: Anatomy | None = None,
    tolerance: float = 1e-3,
    iterations: int = 300,
) -> np.ndarray:
    """f(z) at the mode of the posterior of z, found by ADMM. It warns if that doesn't converge.

    The components are those of ``reconstruct``, and settings left at ``auto`` are learnt first,
    to the same values. Any sampled unknowns are held at their posterior mean.
    """
    posterior = _learnt(opened_scan(scan), anatomy, operator, reparametrization, prior, likelihood)
    return _minimum(posterior, True, tolerance, iterations)


def admm(
    scan: Scan | str | Path,
    *,
    prior: Prior,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    likelihood: Likelihood | None = None,
    anatomy: Anatomy | None = None,
    tolerance: float = 1e-3,
    iterations: int = 300,
) -> np.ndarray:
    """f(z*), where z* minimises Φ + λ TV over the prior's modes: the centre of PD-pCN.

    It is ``map_estimate`` without the prior's Gaussian part.
    """
    posterior = _learnt(opened_scan(scan), anatomy, operator, reparametrization, prior, likelihood)
    return _minimum(posterior, False, tolerance, iterations)


@torch.no_grad()
def _minimum(posterior: Posterior, gaussian: bool, tolerance: float, iterations: int) -> np.ndarray:
    tolerance = number("tolerance", tolerance, above=0)
    iterations = integer("iterations", iterations, least=1)
    cast(posterior, "cpu", torch.float64)  # in float32, a line search stalls on rounding errors
    target, start = Target(posterior).given(posterior.centre), posterior.start
    found = minimise(target, start, gaussian=gaussian, tolerance=tolerance, iterations=iterations)
    if not found.converged:
        warnings.warn(f"{found.complaint} Raise iterations.", InputWarning, stacklevel=4)
    return posterior.activity(found.z, target.at)[0].contiguous().numpy()


@torch.no_grad()
def _learnt(scan: Scan, anatomy: Anatomy | None, *components: Any) -> Posterior:
    """With its hyperparameters chosen, and its centre near the posterior mean."""
    parts = dict(zip(COMPONENTS, components, strict=True)) | anatomy_part(anatomy)
    learn_hyperparameters(posterior := assembled(scan, parts))
    return posterior


def _smoothed(batch: torch.Tensor, scan: Scan, fwhm: float) -> np.ndarray:
    sigma = fwhm / FWHM_PER_SIGMA / scan.grid.pixel_size
    return (blur(batch, [sigma] * 2) if fwhm else batch)[0].double().contiguous().numpy()
