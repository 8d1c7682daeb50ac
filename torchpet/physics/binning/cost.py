"""When a gradient is so much quicker on bins that a list is worth binning."""

import math

from torchpet.grid import Grid

# The seconds of a gradient on two cores. They need to be only roughly right.
_EVENT_STEP = 4e-9  # for each event, and each voxel of the grid's width
_BIN, _TOF_BIN = 20e-9, 8e-9
# A list loses no information, so it is kept until it is this much slower, and slow in itself.
_MARGIN, _QUICK = 2.0, 0.25


def most_events(grid: Grid, live_bins: int = 0, tof: bool = False) -> float:
    """The length up to which a list is kept, in place of so many bins, or of any number of them."""
    binned = live_bins * (_TOF_BIN if tof else _BIN)
    return max(_MARGIN * binned, _QUICK) / (_EVENT_STEP * math.sqrt(math.prod(grid.shape[-2:])))
