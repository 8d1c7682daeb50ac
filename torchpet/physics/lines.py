"""The attenuation of a scan whose bins have lines of their own."""

import numpy as np

from torchpet.physics.consistency.mu_map import check_lines
from torchpet.scan import Scan
from torchpet.scan.mu_map import MuMap


def attenuated(scan: Scan, mu_map: MuMap, scatter_left_in: bool) -> Scan:
    """The scan with the map in its factors. It must have all its bins: a list does not."""
    factors = np.negative(mu_map.integrals(scan.geometry), order="C")
    np.exp(factors, out=factors)  # in place, since there can be tens of millions
    if scan.factors is not None:
        factors *= scan.factors
    scan = scan.with_bins(factors=factors, mu_map=mu_map)
    check_lines(scan, None, scatter_left_in)
    return scan
