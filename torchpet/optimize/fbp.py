"""Filtered back-projection."""

import numpy as np

from torchpet.errors import InputError
from torchpet.scan import Scan


def filtered_back_projection(scan: Scan) -> np.ndarray:
    """Invert the line integrals (counts - background) / factors with the ramp filter.

    Each view is interpolated to even steps, across its dead bins too, and weighted by the share
    of the half turn that is nearest to it.
    """
    if scan.angles is None:
        raise InputError(
            "Filtered back-projection needs a sinogram of parallel lines, and this scan has "
            "another geometry. Use MLEM."
        )
    if min(scan.counts.shape[-2:]) < 2:
        raise InputError("Filtered back-projection needs at least two views and two bins.")
    factors = np.ones(scan.counts.shape) if scan.factors is None else scan.factors
    live = factors > 0 if scan.mask is None else (factors > 0) & scan.mask
    trues = scan.counts if scan.background is None else scan.counts - scan.background
    integrals = (trues - scan.expected_scatter()) / np.where(live, factors, 1)
    planes = [_plane(scan, integrals[i], live[i]) for i in np.ndindex(scan.grid.shape[:-2])]
    return np.reshape(planes, scan.grid.shape)


def _plane(scan: Scan, integrals: np.ndarray, live: np.ndarray) -> np.ndarray:
    from scipy.signal import fftconvolve

    (rows, columns), size = scan.grid.shape[-2:], scan.grid.pixel_size
    x = (np.arange(columns) - (columns - 1) / 2) * size
    y = ((rows - 1) / 2 - np.arange(rows))[:, None] * size
    order = np.argsort(scan.bin_positions)
    positions, integrals, live = scan.bin_positions[order], integrals[:, order], live[:, order]
    step = float(np.median(np.diff(positions)))
    reach = max(np.hypot(x[0], y[0, 0]), *np.abs(positions)) + step
    first, last = (np.array([-reach, reach]) - positions[0]) // step
    even = positions[0] + step * np.arange(first, last + 2)
    measured = np.abs(even - even.clip(positions[0], positions[-1])) < step / 2
    ramp, image = _ramp(len(even), step), np.zeros((rows, columns))
    views = np.flatnonzero(live.any(axis=1))
    for view, share in zip(views, _shares(scan.angles[views]), strict=True):
        profile = measured * np.interp(even, positions[live[view]], integrals[view, live[view]])
        s = x * np.cos(scan.angles[view]) + y * np.sin(scan.angles[view])
        image += share * np.interp(s, even, fftconvolve(profile, ramp, mode="same"))
    return image


def _ramp(size: int, step: float) -> np.ndarray:
    """The Ram-Lak kernel, times the step. Sampled in space, it keeps the image's mean right."""
    lag = np.arange(1 - size, size)
    return np.where(lag == 0, 0.25, -(lag % 2) / (np.pi * np.maximum(np.abs(lag), 1)) ** 2) / step


def _shares(angles: np.ndarray) -> np.ndarray:
    """Half the gaps to each view's neighbours, with opposite directions taken as one."""
    order = np.argsort(angles % np.pi)
    ordered = angles[order] % np.pi
    gaps = np.diff(ordered, append=ordered[:1] + np.pi)
    return ((gaps + np.roll(gaps, 1)) / 2)[np.argsort(order)]
