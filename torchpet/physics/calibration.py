"""Measuring the image of a uniform phantom, from which a scanner's calibration follows."""

import warnings

import numpy as np
from scipy import ndimage

from torchpet.errors import InputError, InputWarning

_LEAST_DEPTH = 3  # pixels from the phantom's middle to its wall
_UNEVEN = 0.1  # the relative difference between the region's core and its rim that is warned of


def interior_mean(image: np.ndarray) -> float:
    """The mean well within a uniform phantom that lies along the axis, clear of partial volume.

    The region is the inner half of its length, and the inner half of its radius.
    """
    planes = image.reshape(-1, *image.shape[-2:])
    totals = ndimage.uniform_filter1d(planes.sum(axis=(1, 2)), 3)
    filled = np.flatnonzero(totals >= totals.max() / 2)
    section = planes[filled[len(filled) // 4 : len(filled) - len(filled) // 4]].mean(axis=0)
    smooth = ndimage.gaussian_filter(section, 1.0)
    level = np.median(smooth[smooth >= smooth.max() / 4])
    inside = ndimage.binary_fill_holes(smooth > level / 2)
    depth = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    if depth.max() < _LEAST_DEPTH:
        raise InputError(
            f"The phantom is under {2 * _LEAST_DEPTH} pixels wide, so partial volume lowers all "
            "of it. Scan a wide uniform cylinder, or set a smaller data.pixel_size."
        )
    region, core = depth > depth.max() / 2, depth > 3 * depth.max() / 4
    if abs((ratio := section[core].mean() / section[region & ~core].mean()) - 1) > _UNEVEN:
        warnings.warn(
            f"The phantom's middle has {ratio:.2f} times the activity around it, so it does not "
            "look uniform. Check the mu-map and the scatter, and that there are enough counts.",
            InputWarning,
            stacklevel=3,
        )
    return float(section[region].mean())
