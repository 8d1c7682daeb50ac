"""3-D sinograms as a binned scan: their counts, factors and background, summed by a mashing."""

import numpy as np

from torchpet.errors.limits import check_size
from torchpet.physics.lines import attenuated
from torchpet.physics.sinograms.acquisition import SinogramAcquisition
from torchpet.physics.sinograms.corrections import Corrections
from torchpet.physics.sinograms.mashing import Mashing
from torchpet.progress import tracked
from torchpet.scan import Scan


def mashed_scan(acquisition: SinogramAcquisition, corrections: Corrections, to: Mashing) -> Scan:
    """The files are read one segment and time of flight at a time.

    A bin with a factor of 0 says nothing of the image, so its counts and background are left out.
    """
    check_size("the mashed sinogram", to.shape)
    counts, factors, background = (np.zeros(to.shape) for _ in range(3))
    near = (slice(None), slice(None), to.radial.kept)
    for number in tracked(range(len(acquisition.data.segments)), "Mashing the sinograms"):
        for time, bins in enumerate(corrections.by_time(number, near)):
            if not to.times.kept.start <= time < to.times.kept.stop:
                continue
            prompts, used = (
                acquisition.prompts.read(number, time, near, bins.live),
                bins.factors > 0,
            )
            to.add(prompts * used, number, time, counts)
            to.add(bins.factors, number, time, factors)
            if bins.background is not None:
                to.add(bins.background * used, number, time, background)
    # The projector gives a wider bin of the time of flight its larger part of the line.
    factors *= acquisition.calibration / to.times_joined
    scan = Scan(
        counts,
        geometry=to.geometry(),
        grid=acquisition.grid,
        factors=factors,
        background=background if background.any() else None,
        activity_unit=acquisition.activity_unit,
    )
    if acquisition.mu_map is None:
        return scan
    return attenuated(scan, acquisition.mu_map, acquisition.has_scatter_left_in)
