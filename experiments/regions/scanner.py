"""The study's scanner, which sees the fine grid."""

import numpy as np
from scipy.ndimage import gaussian_filter

from experiments.regions.objects import FINE, Subject, in_view
from torchpet import Grid, Scan
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.scan.line_integrals import line_integrals


def block_mean(fine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Average an array down to a shape that divides its own."""
    blocks = [n for new, old in zip(shape, fine.shape, strict=True) for n in (new, old // new)]
    return fine.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)))


def blurred(fine: np.ndarray, grid: Grid, fwhm: float, less: float = 0.0) -> np.ndarray:
    """The blur that makes a resolution of ``fwhm`` together with a bin's width or a plane's.

    A point source measures the two together, so that is the figure which a user has.
    ``less`` is a variance, in pixels², to leave out within each plane.
    """
    variances = (FINE * fwhm / FWHM_PER_SIGMA / np.array(grid.spacing)) ** 2 - (FINE**2 - 1) / 12
    variances[-2:] -= less * FINE**2
    return gaussian_filter(fine.astype(np.float32), np.sqrt(variances.clip(0)), mode="nearest")


def projected(fine: np.ndarray, grid: Grid, angles: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The line integrals of a batch of fine images, averaged across each bin and each plane."""
    step, sides = grid.pixel_size / FINE, fine.shape[-2:]
    rays = (bins[:, None] + (np.arange(FINE) - (FINE - 1) / 2) * step).ravel()
    planes = block_mean(fine, (len(fine), *grid.shape[:-2], *sides))
    sinograms = line_integrals(planes, Grid(sides, step), angles, rays).clip(0)
    return block_mean(sinograms, (*sinograms.shape[:-1], len(bins)))


def scan_of(
    subject: Subject, visit: int, fwhm: float, counts: float, background: float, views: int
) -> Scan:
    """A subject's scan at one visit."""
    grid, rng = subject.grid, subject.rng.spawn(2)[visit]
    activity = in_view(blurred(subject.activity(visit), grid, fwhm))
    return scan_from(activity, in_view(subject.mu), grid, counts, background, views, rng)


def scan_from(
    activity: np.ndarray,
    mu: np.ndarray,
    grid: Grid,
    counts: float,
    background: float,
    views: int,
    rng: np.random.Generator,
) -> Scan:
    """A scan with attenuation and no ``truth``. ``background`` is a share of the ``counts``.

    That part is half flat, like randoms, and half a wide blur of the trues, like scatter.
    """
    angles, reach = np.arange(views) * np.pi / views, int(0.55 * grid.shape[-1]) + 1
    bins = np.arange(-reach, reach + 1) * grid.pixel_size
    emitted, absorbed = projected(np.stack([activity, mu]), grid, angles, bins)
    factors = np.exp(-absorbed)
    factors *= counts * (1 - background) / (factors * emitted).sum()
    scatter = gaussian_filter(factors * emitted, reach / 3, axes=-1)
    rest = counts * background * (scatter / scatter.sum() + 1 / scatter.size) / 2
    prompts = rng.poisson(factors * emitted + rest)
    return Scan(prompts, angles, bins, grid, factors=factors, background=rest)


def true_means(subject: Subject, visit: int, present: np.ndarray) -> np.ndarray:
    """The mean activity of each of these structures, within the scan's planes."""
    labels, activity = in_view(subject.labels).ravel(), in_view(subject.activity(visit)).ravel()
    return np.bincount(labels, activity)[present] / np.bincount(labels)[present]
