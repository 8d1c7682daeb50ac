"""The maps of a posterior, and the verdict on them."""

import math
from collections.abc import Mapping

import numpy as np

from torchpet.analysis.diagnostics import marginals
from torchpet.analysis.draws import Draws, pixel_chunks
from torchpet.progress import doing

MAPS = ("mean", "sd", "hpdi_low", "hpdi_high", "hpdi_width", "ess", "rhat")
RHAT_LIMIT = 1.05


def summarize(draws: Draws) -> dict[str, np.ndarray]:
    """The float32 images named in ``MAPS``. The HPDI holds 95%."""
    maps = {name: np.empty(draws.shape[2:], np.float32) for name in MAPS}
    with doing("Diagnosing every pixel") as activity:
        for where, chunk in pixel_chunks(draws):
            activity.done = where.start / maps["mean"].size
            for name, values in marginals(chunk).items():
                maps[name].reshape(-1)[where] = values
    maps["hpdi_width"] = maps["hpdi_high"] - maps["hpdi_low"]
    return maps


def embedded(
    maps: Mapping[str, np.ndarray], support: np.ndarray, draws: int
) -> dict[str, np.ndarray]:
    """Whole images, from the maps of the pixels in a ``support``.

    The others are exactly 0, so their ESS is the number of ``draws`` and their R-hat is 1.
    """
    images, outside = {}, {"ess": draws, "rhat": 1}
    for name, values in maps.items():
        images[name] = np.full(support.shape, outside.get(name, 0), np.float32)
        images[name][support] = values.ravel()
    return images


def diagnostics_of(
    maps: Mapping[str, np.ndarray], support: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The ESS and R-hat of the sampled pixels. A NaN among these is a failure, and is kept."""
    sampled = ... if support is None else support
    return maps["ess"][sampled].ravel(), maps["rhat"][sampled].ravel()


def describe(values: np.ndarray) -> dict[str, np.ndarray]:
    """``marginals`` of draws shaped ``(chain, draw, *shape)``, each flat."""
    return marginals(values.reshape(*values.shape[:2], -1))


def extremes(
    ess: np.ndarray, rhat: np.ndarray, others: Mapping[str, np.ndarray]
) -> tuple[float, float]:
    """The least ESS and the largest R-hat of some pixels and of the draws beside them."""
    found = [{"ess": ess, "rhat": rhat}, *map(describe, others.values())]
    least = np.min([np.min(part["ess"]) for part in found])
    return float(least), float(np.max([np.max(part["rhat"]) for part in found]))


def converged(ess_min: float, rhat_max: float, target_ess: float) -> bool:
    """Whether the worst value is good enough. NaN is not."""
    return bool(ess_min >= target_ess and rhat_max <= RHAT_LIMIT)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """10 log10(max(truth)^2 / mean squared error), in dB."""
    error = np.mean((np.asarray(image, np.float64) - truth) ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(float(np.max(truth)) ** 2 / error))


def in_object(image: np.ndarray) -> np.ndarray:
    """True where an image reaches a tenth of its 99th percentile."""
    return image >= np.percentile(image, 99) / 10


def typical_activity(mean: np.ndarray) -> float:
    """The mean in the object."""
    inside = mean[in_object(mean)]
    return float(inside.mean()) if inside.size else math.nan
