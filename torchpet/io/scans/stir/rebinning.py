"""STIR's projection data, rebinned to planes."""

from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size
from torchpet.io.files import naming
from torchpet.io.scans.stir.projection_data import ProjectionData


def read_projection_data(path: Path, bin_size: float | None = None) -> dict[str, np.ndarray]:
    """Read an ``.hs`` header and its data under the keys of a scan file.

    Oblique sinograms are added to the plane midway between their rings (single-slice rebinning),
    and ``factors`` counts the pairs of rings in each plane. ``patient_axes`` turns STIR's x, y
    and z to the world's. ``bin_size`` stands in for the header's, for arc-corrected data.
    """
    with naming(path):
        data = ProjectionData(path, bin_size)
        if data.flight is not None:
            raise InputError(
                "it has time-of-flight bins, but the prompts have none. "
                "Sum its bins first, for example with STIR's SSRB."
            )
        occupied = data.places()
        steps = np.unique(np.diff(occupied)) if len(occupied) > 1 else [4]
        if len(steps) > 1 or steps[0] == 1:
            raise InputError(
                "its segments do not fall on evenly spaced planes. "
                "Set data.oblique=true, or rebin it with STIR."
            )
        shape = (len(occupied), data.views, data.bins)
        check_size("the rebinned sinogram", shape)
        counts, pairs = np.zeros(shape), np.zeros(len(occupied))
        for number, segment in enumerate(data.segments):
            targets = np.searchsorted(occupied, segment.places())
            pairs[targets] += segment.pairs(data.rings)
            with np.errstate(all="ignore"):
                counts[targets] += data.stored(number)
        counts *= data.scale
        factors = np.broadcast_to(pairs[:, None, None], shape)
        return {
            "counts": counts[0] if len(counts) == 1 else counts,
            "factors": factors[0] if len(counts) == 1 else factors,
            "angles": data.angles,
            "bin_positions": data.positions,
            "plane_spacing": np.array(data.ring_spacing * steps[0] / 4),
            "patient_axes": data.header.patient_axes(),
        }
