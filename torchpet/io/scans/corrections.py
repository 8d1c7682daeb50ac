"""Attenuation factors from a mu-map, and expected randoms from delayed coincidences."""

import math
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import MAX_SIDE
from torchpet.grid import Grid
from torchpet.io.files import naming
from torchpet.io.images import on_grid, read_image
from torchpet.io.scans.conventions import Layout, choice

_PER_MM = {"1/cm": 0.1, "1/mm": 1.0}
_TISSUE = (0.0015, 0.04)  # per mm: from less than lung to more than dense bone
_DELAYEDS_PER_ESTIMATE = 400  # for an error of about 5%


def attenuation_factors(
    path: str | Path, unit: str | None, grid: Grid, geometry: Layout
) -> np.ndarray:
    """The chance exp(-A mu) that both photons of each line escape."""
    from torchpet.model.operators import line_integrals

    angles, positions = geometry.angles, geometry.positions
    if geometry.length_unit != "mm":
        raise InputError("data.mu_map needs lengths in mm. Set data.bin_size.")
    if unit is None:
        raise InputError(
            "data.mu_map needs its unit. Set data.mu_unit=1/cm (water is 0.096) or 1/mm (0.0096)."
        )
    per_mm = _PER_MM[choice("data.mu_unit", unit, tuple(_PER_MM))]
    image = read_image(path)
    if image.affine is not None:
        # The bed and the arms attenuate too, even if they lie outside the reconstructed grid.
        reach = 2 * np.abs(positions).max() / grid.pixel_size
        rows, columns = (
            min(n + 2 * math.ceil(max(reach - n, 0) / 2), MAX_SIDE) for n in grid.shape[-2:]
        )
        grid = grid.resized(rows, columns, grid.pixel_size)
    mu = per_mm * on_grid(path, image, grid, least_cover=0)
    with naming(path):
        if not mu.max() > 0 or mu.min() < -_TISSUE[0]:
            raise InputError(
                "a mu-map must be positive in the body and 0 in air. "
                "Convert a CT from Hounsfield units to attenuation at 511 keV first."
            )
        typical = np.median(mu[mu > 0.1 * np.percentile(mu[mu > 0], 90)])
        if not _TISSUE[0] < typical < _TISSUE[1]:
            raise InputError(
                f"its typical value, {typical / per_mm:.3g}, is not that of tissue in {unit}, "
                f"where water is {0.0096 / per_mm:.3g}. Check data.mu_unit."
            )
    return np.exp(-np.asarray(line_integrals(np.maximum(mu, 0), grid, angles, positions), float))


def smooth_randoms(delayeds: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Estimate the expected randoms, keeping each plane's total.

    Each plane's total is spread by the pattern of all planes together. That is smoothed over
    the live bins by a Gaussian wide enough to hold some hundreds of delayeds, so few delayeds
    give nearly flat randoms, and many give their detail.
    """
    from scipy.ndimage import gaussian_filter

    stack = np.asarray(delayeds, float).reshape(-1, *delayeds.shape[-2:])
    live = np.ones(stack.shape, bool) if mask is None else mask.reshape(stack.shape)
    totals = stack.sum(axis=(1, 2), where=live)
    if not totals.any():
        return np.zeros(delayeds.shape)
    totals = np.where(totals > 0, totals, 0.5)  # none seen does not make randoms impossible
    levels = totals / np.maximum(live.sum(axis=(1, 2)), 1)
    summed, exposure = stack.sum(axis=0, where=live), np.tensordot(levels, live, 1)
    per_bin = totals.sum() / np.count_nonzero(exposure)
    sigma = min(np.sqrt(_DELAYEDS_PER_ESTIMATE / (4 * np.pi * per_bin)), max(summed.shape))
    # One pseudo-count under the kernel keeps the estimate positive where no delayed fell.
    floor = per_bin / _DELAYEDS_PER_ESTIMATE
    pattern = (gaussian_filter(summed, sigma) + floor) / (gaussian_filter(exposure, sigma) + floor)
    randoms = live * pattern
    randoms *= (totals / np.maximum(randoms.sum(axis=(1, 2)), 1e-300))[:, None, None]
    return randoms.reshape(delayeds.shape)
