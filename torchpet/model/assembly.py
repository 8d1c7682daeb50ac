"""Setting the components up for a scan, scaled by a first estimate of its activity."""

import copy
import itertools
import warnings

import numpy as np
import torch

from torchpet.errors import InputError, InputWarning
from torchpet.kernels.separable import blur
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.mlem import mlem_iterates
from torchpet.model.operators import Operator, Radon
from torchpet.model.posterior import Posterior
from torchpet.model.priors import Matern, Prior
from torchpet.model.reparametrizations import Reparametrization, Softplus
from torchpet.scan import Scan

_MLEM_STEPS = 15


def measurement(
    scan: Scan,
    operator: Operator | None = None,
    likelihood: Likelihood | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float32,
) -> tuple[Operator, Likelihood]:
    """Copies of the operator and the likelihood, set up for the scan."""
    operator = copy.deepcopy(operator) or Radon()
    likelihood = copy.deepcopy(likelihood) or Poisson()
    operator.setup(scan)
    operator.to(device, dtype)
    reach = operator(torch.ones(1, *scan.grid.shape, device=device, dtype=dtype))[0].cpu().numpy()
    if reach.shape != scan.counts.shape:
        raise InputError(
            f"The operator gives {reach.shape}, but the counts are {scan.counts.shape}."
        )
    usable = np.ones(reach.shape, bool) if scan.mask is None else scan.mask
    hit = reach > 1e-5 * reach.max()  # a line that grazes the grid by a rounding error misses it
    live = usable & hit if scan.factors is None else usable & hit & (scan.factors > 0)
    if not scan.counts[live].sum() > 0:
        raise InputError(
            "No counts lie on live lines that cross the image. "
            "Check the mask, the factors and the grid (data.image_size, data.pixel_size)."
        )
    _warn_of_missed_counts(scan, usable & ~hit)
    likelihood.setup(scan, live)
    return operator, likelihood.to(device, dtype)


def _warn_of_missed_counts(scan: Scan, missed: np.ndarray) -> None:
    seen = float(scan.counts[missed].sum())
    expected = 0.0 if scan.background is None else float(scan.background[missed].sum())
    if seen - expected > 5 * expected**0.5:
        warnings.warn(
            f"{seen - expected:,.0f} counts beyond the background lie on lines that miss the "
            "image, and are left out. The field of view is too small (set both data.image_size and "
            "data.pixel_size), or the background is too low.",
            InputWarning,
            stacklevel=3,
        )


@torch.no_grad()
def assemble(
    scan: Scan,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    prior: Prior | None = None,
    likelihood: Likelihood | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float32,
) -> Posterior:
    """The posterior of a scan, made of copies of the components. None takes the default."""
    operator, likelihood = measurement(scan, operator, likelihood, device, dtype)
    reparametrization = copy.deepcopy(reparametrization) or Softplus()
    prior = copy.deepcopy(prior) or Matern()
    grid = scan.grid
    image = next(itertools.islice(mlem_iterates(operator, likelihood), _MLEM_STEPS - 1, None))
    # Pixels count by their sensitivity: MLEM is wild in corners that few lines cross.
    sensitivity = operator.adjoint(likelihood.factors[None])
    width = max(grid.shape[-2:]) * grid.pixel_size / 100
    sigmas = [width / h for h in grid.spacing]
    image = blur(image * sensitivity, sigmas) / blur(sensitivity, sigmas).clamp_min(
        1e-3 * sensitivity.max()
    )
    emitted = (image * sensitivity).double()
    typical = float((emitted * image).sum() / emitted.sum())
    reparametrization.setup(grid, typical)
    reparametrization.to(device, dtype)
    start = reparametrization.inverse(image.clamp_min(typical / 250))
    prior.setup(grid, reparametrization.__call__, start[0])
    return Posterior(operator, reparametrization, prior, likelihood, start).to(device, dtype)
