"""Setting the components up for a scan, scaled by a first estimate of its activity."""

import copy
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.kernels.separable import blur
from torchpet.model.anatomy import Anatomy
from torchpet.model.component import cast
from torchpet.model.data_term import DataTerm, data_term_of
from torchpet.model.first_anatomy.anatomy import FirstAnatomy, expect_only_texture
from torchpet.model.likelihoods import Likelihood
from torchpet.model.mlem import mlem_image
from torchpet.model.operators import Matrix, Operator, Radon
from torchpet.model.posterior import Posterior
from torchpet.model.priors import Matern, Prior
from torchpet.model.reparametrizations import Reparametrization, Softplus
from torchpet.model.revision import FIRST, LATEST
from torchpet.model.scatter_error import ScatterError
from torchpet.model.support import support_of
from torchpet.model.terms import Term
from torchpet.model.typical import count_weighted_activity
from torchpet.scan import Scan
from torchpet.state.settings import AUTO

_MLEM_STEPS = 15  # enough for the object's outline and level, and too few for much noise
_BLUR = 0.01  # of the grid's width, which tames the rest of that noise
_FLOOR = 1 / 250  # of the typical activity: where chains start in an empty background


@torch.no_grad()
def assemble(
    scan: Scan,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    prior: Prior | Term | None = None,
    likelihood: Likelihood | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float32,
    anatomy: Anatomy | None = None,
    make_data_term: Callable[..., DataTerm] = data_term_of,
    revision: int = LATEST,
) -> Posterior:
    """The posterior of a scan, made of copies of the components. None takes the default."""
    reparametrization = copy.deepcopy(reparametrization) or Softplus()
    prior = copy.deepcopy(as_prior(prior))
    anatomy = copy.deepcopy(anatomy) if anatomy is not None and anatomy.is_used else None
    first = None
    if revision == FIRST and anatomy is not None and anatomy.label_image is not None:
        first = FirstAnatomy.convert(anatomy)
    allow = anatomy is not None or revision > FIRST and _allows_for_pixels(operator, prior)
    data = make_data_term(
        scan, operator, likelihood, device, dtype, allow_for_pixels=allow, revision=revision
    )
    sharp = mlem_image(data, _MLEM_STEPS)
    image, typical = _first_image(sharp, data.sensitivity(), scan.grid)
    support = None
    if revision > FIRST and _skips_air(scan, prior, data.operator) and scan.mu_map is not None:
        support = support_of(scan.mu_map, scan.grid, data, sharp)
    if anatomy is not None:
        _warn_of_the_resolution(anatomy, data.operator, scan.grid)
        image = anatomy.setup(scan, data, image, typical)
    reparametrization.setup(scan.grid, typical)
    cast(reparametrization, device, dtype)
    if first is not None and first.leaves_only_texture:
        first.make_exponential(reparametrization)
    elif prior.follows_edges:
        reparametrization.suit_edges()
    start = reparametrization.inverse(image.clamp_min(typical * _FLOOR))
    if anatomy is not None:
        anatomy.begin(data, reparametrization, start)
    prior.setup(scan.grid, _Activity(reparametrization, anatomy).__call__, start[0])
    error = None
    if scan.scatter is not None:
        names = scan.scatter.amplitudes
        error = ScatterError(data, names, scan.grid, sharp, lambda: mlem_image(data, _MLEM_STEPS))
    posterior = Posterior(data, reparametrization, prior, start, anatomy, support, revision, error)
    cast(posterior, device, dtype)
    if first is not None and first.leaves_only_texture:
        expect_only_texture(posterior)
    learnt = posterior.learnt
    reparametrization.may_learn_blur = "variance" in learnt and "edge_weight" not in learnt
    _require_a_value_for_each_chain(posterior)
    for name in posterior.unknowns.by_name.keys() - posterior.learning_unknowns().by_name.keys():
        warnings.warn(
            f"With no outlines, the counts hardly tell {name} from the object's own sharpness. "
            "Sampling it widens the intervals, but its posterior is no measure of the scanner.",
            InputWarning,
            stacklevel=2,
        )
    return posterior


def as_prior(prior: Prior | Term | None) -> Prior:
    """A term alone stands for the default prior with that term added."""
    return Matern(terms=[prior]) if isinstance(prior, Term) else prior or Matern()


def _allows_for_pixels(operator: Operator | None, prior: Prior) -> bool:
    """The paper's model, a user's own prior and a system matrix are taken as they are written."""
    return isinstance(prior, Matern) and not isinstance(operator, Matrix)


def _skips_air(scan: Scan, prior: Prior, operator: Operator) -> bool:
    """By default in volumes, unless a transform may move the image against the mu-map."""
    if not isinstance(prior, Matern):
        return False
    if prior.skip_air == AUTO:
        return scan.grid.is_volume and not operator.settings.get("transforms")
    if prior.skip_air and scan.mu_map is None:
        raise InputError("prior.skip_air=true needs data.mu_map, which tells where the air is.")
    return bool(prior.skip_air)


class _Activity(nn.Module):
    """u as a function of z, for the prior's terms."""

    def __init__(self, shape: Reparametrization, anatomy: Anatomy | None) -> None:
        super().__init__()
        self.shape, self.anatomy = shape, anatomy

    def forward(self, z: Tensor) -> Tensor:
        return self.shape(z) if self.anatomy is None else self.anatomy.activity(self.shape(z), z)


def _warn_of_the_resolution(anatomy: Anatomy, operator: Operator, grid: Grid) -> None:
    keys = operator.settings.keys()
    if anatomy.label_image is None or not {"fwhm"} <= keys <= Radon().settings.keys():
        return  # a system matrix, or an operator of the user's own, may hold the resolution
    fwhm, least = vars(operator)["fwhm"], FWHM_PER_SIGMA / 2 * grid.pixel_size
    if not fwhm:
        message = (
            "anatomy.labels is set, but operator.fwhm is not. The resolution decides how much of "
            "a structure's activity has spilt out, so without it small hot regions come out low."
        )
    elif fwhm < least:
        message = (
            f"Pixels of {grid.pixel_size:.3g} blur by a FWHM of {least:.3g} themselves, more than "
            "operator.fwhm. Thin regions and their neighbours may be off by several percent, which "
            "is more than their intervals: use finer pixels."
        )
    else:
        return
    warnings.warn(message, InputWarning, stacklevel=3)


def _first_image(image: Tensor, sensitivity: Tensor, grid: Grid) -> tuple[Tensor, float]:
    """A smooth image, and the activity at which its typical count was emitted."""
    # Pixels count by their sensitivity: MLEM is wild in corners that few lines cross.
    sigmas = [_BLUR * max(grid.shape[-2:]) * grid.pixel_size / h for h in grid.spacing]
    weights = blur(sensitivity, sigmas).clamp_min(1e-3 * sensitivity.max())
    image = blur(image * sensitivity, sigmas) / weights
    return image, count_weighted_activity(image, sensitivity)


def _require_a_value_for_each_chain(posterior: Posterior) -> None:
    """One number for all chains would broadcast in silence, and tie their accept tests."""
    z = torch.cat([posterior.start] * 3)
    image = posterior.activity(z)
    likelihood, expected = next(posterior.data.expected(image))
    results = [
        ("The reparametrization", image, z.shape),
        ("The operator", expected, (len(z), *likelihood.live.shape)),
        ("The likelihood", likelihood(expected), z.shape[:1]),
    ]
    results += [("The prior", term(z), z.shape[:1]) for term in posterior.terms.values()]
    for name, result, shape in results:
        if (got := tuple(getattr(result, "shape", ()))) != tuple(shape):
            raise InputError(
                f"{name}'s forward must give a value for each chain: for {len(z)} chains, the "
                f"shape {tuple(shape)} and not {got}. Keep the first axis out of sums."
            )
