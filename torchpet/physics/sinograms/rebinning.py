"""Single-slice rebinning: each oblique sinogram goes to the plane midway between its rings."""

from collections.abc import Callable

import numpy as np

from torchpet.physics.sinograms.layout import Sinograms


def rebinned(data: Sinograms, of_segment: Callable[[int], np.ndarray]) -> np.ndarray:
    """Sum into planes the values that each segment, by its number, has. One plane comes flat."""
    places = data.places()
    for number, segment in enumerate(data.segments):
        values = of_segment(number)
        if not number:
            planes = np.zeros((len(places), *values.shape[1:]))
        with np.errstate(all="ignore"):
            planes[np.searchsorted(places, segment.places())] += values
    return planes[0] if len(planes) == 1 else planes
