"""The posterior of the uptake in labelled regions."""

import numpy as np
from scipy import sparse

from torchpet.analysis.diagnostics import diagnose, marginals, mcse
from torchpet.analysis.draws import Draws
from torchpet.analysis.maps import RHAT_LIMIT

_SIZED = ("sd", "hpdi_low", "hpdi_high", "mcse")
_ROUNDING = 1e-5  # relative, of a quotient of sums in single precision


def first_of_each(region: np.ndarray) -> np.ndarray:
    """Where each region begins, in indices of regions that are in order."""
    return np.flatnonzero(np.diff(region, prepend=-1))


def pixel_means(draws: Draws, fractions: sparse.csr_array) -> np.ndarray:
    """The mean of each region's pixels, ``(chain, draw, region)``, from ``(region, pixel)``."""
    sizes = fractions.sum(axis=1)
    means = np.empty((*draws.shape[:2], len(sizes)))
    for draw in range(draws.shape[1]):
        means[:, draw] = [fractions @ image.ravel() / sizes for image in draws.images(draw)]
    return means


def volumes_of(means: np.ndarray, totals: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Each draw's volumes. They differ from those ``drawn`` where the outlines are sampled."""
    with np.errstate(divide="ignore", invalid="ignore"):
        volumes = totals.astype(np.float64) / means
        return np.where(
            np.isfinite(volumes) & (abs(volumes / drawn - 1) > _ROUNDING), volumes, drawn
        )


def joint_means(means: np.ndarray, volumes: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each draw's mean over each row of ``members``, its labels weighted by their volumes."""
    return (means * volumes) @ members.T / (volumes @ members.T)


def named(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of one figure, from its draws ``(chain, draw, region)``."""
    statistics = marginals(values) | {"mcse": mcse(values)}
    return {name: statistics["mean"]} | {f"{name}_{key}": statistics[key] for key in _SIZED}


def falls_short(values: np.ndarray, target_ess: float) -> np.ndarray:
    """True for each region whose draws of a figure lack the ESS or the R-hat."""
    ess, rhat = diagnose(values)
    return ~((ess >= target_ess) & (rhat <= RHAT_LIMIT))


def is_constant(values: np.ndarray) -> np.ndarray:
    """True for each region whose figure is the same in every draw, but for rounding."""
    with np.errstate(invalid="ignore"):
        return np.ptp(values, axis=(0, 1)) <= _ROUNDING * abs(values).max(axis=(0, 1))
