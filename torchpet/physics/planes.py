"""The randoms, calibration and attenuation of parallel-beam sinograms."""

import numpy as np

from torchpet.physics.consistency.mu_map import check_planes
from torchpet.physics.delayeds import smooth_randoms
from torchpet.scan import ParallelBeam
from torchpet.scan.mu_map import MuMap


def corrected_planes(
    sinograms: dict[str, np.ndarray],
    geometry: ParallelBeam,
    calibration: float,
    mu_map: MuMap | None,
    scatter_left_in: bool,
) -> dict[str, np.ndarray]:
    """The sinograms with any ``delayeds`` in their background, and the rest in their factors."""
    bins = dict(sinograms)
    if "delayeds" in bins:
        randoms = smooth_randoms(bins.pop("delayeds"), bins.get("mask"))
        bins["background"] = bins.get("background", 0) + randoms
    if calibration != 1:
        bins["factors"] = bins.get("factors", np.ones(())) * calibration
    if mu_map is not None:
        check_planes(bins, geometry, mu_map, scatter_left_in)
        bins["factors"] = bins.get("factors", 1) * np.exp(-mu_map.integrals(geometry))
    return bins
