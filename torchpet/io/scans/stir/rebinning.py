"""STIR's projection data, rebinned to planes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.io.files import naming
from torchpet.io.scans.stir.projection_data import ProjectionData
from torchpet.physics.sinograms.rebinning import rebinned


class Rebinned:
    """Oblique sinograms added to the plane midway between their rings (single-slice rebinning).

    ``arrays`` has the keys of a scan file. Its ``factors`` count the pairs of rings in each
    plane, and ``patient_axes`` turns STIR's x, y and z to the world's. ``bin_size`` stands in for
    the header's, for arc-corrected data.
    """

    def __init__(self, path: Path, bin_size: float | None = None) -> None:
        with naming(path):
            self.data = data = ProjectionData(path, bin_size)
            if data.flight is not None:
                raise InputError(
                    "it has time-of-flight bins, but the prompts have none. "
                    "Sum its bins first, for example with STIR's SSRB."
                )
            places = data.places()
            steps = np.unique(np.diff(places)) if len(places) > 1 else [4]
            if len(steps) > 1 or steps[0] == 1:
                raise InputError(
                    "its segments do not fall on evenly spaced planes. "
                    "Set data.oblique=true, or rebin it with STIR."
                )
            check_size("the rebinned sinogram", (len(places), data.views, data.bins))
            counts = self.sum(data.stored)
            counts *= data.scale
            pairs = self.sum(lambda n: data.segments[n].pairs(data.rings)[:, None, None])
            self.arrays = {
                "counts": counts,
                "factors": np.broadcast_to(pairs, counts.shape),
                "angles": data.angles,
                "bin_positions": data.positions,
                "plane_spacing": np.array(data.ring_spacing * steps[0] / 4),
                "patient_axes": data.header.patient_axes(),
            }

    def sum(self, of_segment: Callable[[int], np.ndarray]) -> np.ndarray:
        """Rebin the values that each segment, by its number, has. One plane comes flat."""
        return rebinned(self.data, of_segment)
