"""The counting error of a list's randoms."""

import numpy as np

from torchpet.scan import Scan
from torchpet.scan.pools import Sample


def background_variance(scan: Scan) -> float:
    """The variance of a list's ``background_total``, or 0 if that is not known.

    Randoms that torchpet estimates add up to the number of delayeds, which is a Poisson count.
    Only such a background is known on the lines of the sample, and not just at the events.
    """
    if scan.sample is None or np.isnan(Sample.of(scan.sample).background).any():
        return 0.0
    return scan.background_total or 0.0


def shard_background_variance(scan: Scan, shard: Scan) -> float:
    """The same for one shard of the list, whose randoms are a fixed fraction of the whole's."""
    if not (total := scan.background_total):
        return 0.0
    return background_variance(scan) * ((shard.background_total or 0.0) / total) ** 2
