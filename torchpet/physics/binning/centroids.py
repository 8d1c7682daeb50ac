"""The line of each bin, which is the centroid of its pairs' lines, and their spread about it."""

import numpy as np

from torchpet.physics.binning.bins import Binning
from torchpet.physics.binning.sums import PairSums
from torchpet.scan.oblique import ObliqueSinograms


def centroid_lines(binning: Binning, sums: PairSums) -> ObliqueSinograms:
    """Pairs of crystals count by their factors. A bin with none has its middle as its line."""
    across, along, tof = binning.across, binning.along, binning.tof
    (views, radials), segments = across.shape, along.shape[0]
    lines = _Groups(binning.transaxial_bins(), views * radials, sums.by_columns)
    columns = _Groups(across.radial, radials, sums.by_columns)
    planes = _Groups(np.where(along.axial < 0, -1, along.segment), segments, sums.by_rings)

    positions, position_variance = lines.fit(
        across.position, np.tile(across.radial_positions, views)
    )
    angles = np.repeat(across.view_angles, radials)
    if tof is None:  # otherwise the lines were turned to their view's angle
        angles = lines.fit(across.angle, angles)[0]
    angle_variance = lines.mean((across.angle - angles[lines.index]) ** 2)

    chords = 2 * np.sqrt(np.maximum(binning.rings.radius**2 - across.radial_positions**2, 1))
    per_length, length_variance = columns.fit(1 / across.length, 1 / chords)
    rises = along.segment_rises
    slope_variance = planes.mean((along.rise - rises[along.segment]) ** 2)
    slope_variance *= columns.mean(across.length**-2.0)
    offsets, height_variance = planes.fit(
        along.height - along.axial_heights[along.axial], 0 * rises
    )
    # In a polygon, the lines of a radial bin differ in length, and in the depth of their midpoints.
    squared_rise = planes.mean(along.rise**2)
    height_variance += squared_rise * columns.mean((across.middle / across.length) ** 2)

    if tof is not None:  # the directions then blur by the depth within a TOF bin alone
        position_variance += angle_variance * tof.depth_sd**2
        height_variance += slope_variance * tof.depth_sd**2
        angle_variance = slope_variance = 0.0
    slope_variance += squared_rise * length_variance
    spread = np.sqrt([angle_variance, position_variance, slope_variance, height_variance])
    centres, fwhm, width = (tof.centres, tof.fwhm, tof.width) if tof else (None, None, None)
    return ObliqueSinograms(
        angles.reshape(views, radials),
        positions.reshape(views, radials),
        per_length[:, None] * rises,
        offsets[:, None] + along.axial_heights,
        centres,
        fwhm,
        width,
        line_spread=spread,
    )


class _Groups:
    """Weighted members of ``count`` groups. ``index`` is by TOF bin and member, and -1 for none."""

    def __init__(self, index: np.ndarray, count: int, weights: np.ndarray) -> None:
        self.index, self._count = np.maximum(index, 0), count
        self._weights = (index >= 0) * weights
        self._weights /= max(self._weights.sum(), 1e-300)

    def mean(self, values: np.ndarray) -> float:
        """Over all members."""
        return float((self._weights * values).sum())

    def fit(self, values: np.ndarray, empty: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean in each group, or else its value if ``empty``; and the variance about those."""
        sums, totals = (
            np.bincount(self.index.ravel(), (self._weights * x).ravel(), self._count)
            for x in (values, 1.0)
        )
        means = np.divide(sums, totals, out=empty.astype(float), where=totals > 0)
        return means, self.mean((values - means[self.index]) ** 2)
