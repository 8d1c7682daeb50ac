"""Expected randoms from a sinogram of delayed coincidences."""

import numpy as np

_DELAYEDS_PER_ESTIMATE = 400  # for an error of about 5%


def smooth_randoms(delayeds: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Estimate the expected randoms, keeping each plane's total.

    Each plane's total is spread by the pattern of all planes together. That is smoothed over
    the live bins by a Gaussian wide enough to hold some hundreds of delayeds, so few delayeds
    give nearly flat randoms, and many give their detail.
    """
    stack = np.asarray(delayeds, float).reshape(-1, *delayeds.shape[-2:])
    live = np.ones(stack.shape, bool) if mask is None else mask.reshape(stack.shape)
    totals = stack.sum(axis=(1, 2), where=live)
    if not totals.any():
        return np.zeros(delayeds.shape)
    totals = np.where(totals > 0, totals, 0.5)  # none seen does not make randoms impossible
    levels = totals / np.maximum(live.sum(axis=(1, 2)), 1)
    summed, exposure = stack.sum(axis=0, where=live), np.tensordot(levels, live, 1)
    randoms = live * smooth_pattern(summed, exposure, totals.sum())
    randoms *= (totals / np.maximum(randoms.sum(axis=(1, 2)), 1e-300))[:, None, None]
    return randoms.reshape(delayeds.shape)


def smooth_pattern(summed: np.ndarray, exposure: np.ndarray, total: float) -> np.ndarray:
    """The smooth ratio of a sinogram of ``total`` delayeds to what even randoms would give."""
    from scipy.ndimage import gaussian_filter

    per_bin = total / np.count_nonzero(exposure)
    sigma = min(np.sqrt(_DELAYEDS_PER_ESTIMATE / (4 * np.pi * per_bin)), max(summed.shape))
    # One pseudo-count under the kernel keeps the estimate positive where no delayed fell.
    floor = per_bin / _DELAYEDS_PER_ESTIMATE
    return (gaussian_filter(summed, sigma) + floor) / (gaussian_filter(exposure, sigma) + floor)


def smooth_levels(totals: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Delayeds per exposure in a row of sinograms, smoothed where each has too few."""
    from scipy.ndimage import gaussian_filter

    total = max(totals.sum(), 0.5)  # none seen does not make randoms impossible
    mean, level = total / len(totals), total / max(exposure.sum(), 1)
    sigma = min(_DELAYEDS_PER_ESTIMATE / (np.sqrt(4 * np.pi) * mean), len(totals))
    floor = mean / _DELAYEDS_PER_ESTIMATE
    smooth = gaussian_filter(exposure.astype(float), sigma)
    return (gaussian_filter(totals, sigma) + floor) / (smooth + floor / level)
