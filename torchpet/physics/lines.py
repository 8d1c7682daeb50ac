"""The attenuation of a scan whose bins have lines of their own."""

import numpy as np

from torchpet.physics.consistency.mu_map import check_lines
from torchpet.scan import Scan
from torchpet.scan.mu_map import MuMap


def attenuated(scan: Scan, mu_map: MuMap, scatter_left_in: bool) -> Scan:
    """The scan with the map in its factors. It must have all its bins: a list does not."""
    survival = np.exp(-mu_map.integrals(scan.geometry))
    factors = survival if scan.factors is None else scan.factors * survival
    scan = scan.with_bins(factors=factors, mu_map=mu_map)
    check_lines(scan, None, scatter_left_in)
    return scan
