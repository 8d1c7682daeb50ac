"""The posterior of the uptake in labelled regions."""

import numpy as np
from scipy import sparse

from torchpet.analysis.diagnostics import marginals, mcse
from torchpet.analysis.draws import Draws

_SIZED = ("sd", "hpdi_low", "hpdi_high", "mcse")


def pixel_means(draws: Draws, region: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """The mean of each region's pixels, ``(chain, draw, region)``, from pairs of their indices."""
    sizes, pixels = np.bincount(region), int(np.prod(draws.shape[2:]))
    average = sparse.csr_array((1 / sizes[region], (region, pixel)), (len(sizes), pixels))
    means = np.empty((*draws.shape[:2], len(sizes)))
    for draw in range(draws.shape[1]):
        means[:, draw] = [average @ image.ravel() for image in draws.images(draw)]
    return means


def region_statistics(
    means: np.ndarray, totals: np.ndarray, sizes: np.ndarray, reference: np.ndarray
) -> dict[str, np.ndarray]:
    """Columns with a row for each region: its mean, total, and ratio to the ``reference``.

    Each is computed draw by draw, so that the correlations between regions count. ``reference``
    is true for the regions that make it up, if any do.
    """
    mean = marginals(means) | {"mcse": mcse(means)}
    columns = {key: mean[key] for key in ("mean", *_SIZED, "ess", "rhat")} | {"pixels": sizes}
    columns |= named("total", totals)
    if reference.any():
        columns |= named("ratio", ratios(means, sizes, reference))
    return columns


def ratios(means: np.ndarray, sizes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Each draw of the means, over that draw's mean in the reference regions taken as one."""
    weights = sizes[reference] / sizes[reference].sum()
    return means / (means[:, :, reference] @ weights)[:, :, None]


def named(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of one figure, from its draws ``(chain, draw, region)``."""
    statistics = marginals(values) | {"mcse": mcse(values)}
    return {name: statistics["mean"]} | {f"{name}_{key}": statistics[key] for key in _SIZED}
