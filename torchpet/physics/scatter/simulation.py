"""Single scatter on a coarse cylinder of detectors, and the broader shape of multiple scatter."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.kernels.scatter import Angles, Medium, single_scatter
from torchpet.physics.scatter.compton import Energy, by_angle, mean_square_angle
from torchpet.scan.scatter_table import FAN_STEP, ScatterTable

_AROUND = round(2 * math.pi / FAN_STEP)
_VIEWS, _FAN, _TIMES = 16, 25, 25  # in half a turn; on each side of the axis; from ring to ring
_RING_STEP, _MOST_RINGS = 1 / 7, 12  # of the radius

# Two scatters turn a pair further than one does. If each photon scatters once, the mean square
# angle doubles. If one scatters twice, both turns must fit in one window, which is half as likely
# and adds only a third. On average the square grows by (1 + 1/2 · 1/3) / (1 + 1/2) of itself.
_SECOND_TURN = 7 / 9


class Timing(NamedTuple):
    """The resolution, the width of a bin and the length of all bins, in mm."""

    fwhm: float
    bin: float
    window: float


def simulated(
    medium: Medium,
    points: np.ndarray,
    energy: Energy,
    radius: float,
    ends: tuple[float, float],
    timing: Timing | None = None,
) -> ScatterTable:
    """The single scatter, with a basis for each of the medium's sources."""
    from scipy.ndimage import gaussian_filter1d

    rings = min(math.ceil((ends[1] - ends[0]) / (_RING_STEP * radius)) + 1, _MOST_RINGS)
    angle, z = np.meshgrid(np.arange(_AROUND) * FAN_STEP, np.linspace(*ends, rings), indexing="ij")
    detectors = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], -1).reshape(-1, 3)
    shape = (_VIEWS, 2 * _FAN + 1, rings, rings)
    view, fan, first, second = np.indices(shape).reshape(4, -1)
    middle, half = view * (_AROUND // (2 * _VIEWS)), _AROUND // 4 - (fan - _FAN)
    pairs = np.column_stack([middle - half, middle + half]) % _AROUND * rings
    pairs += np.column_stack([first, second])

    times, step = (_TIMES, 2 * radius / (_TIMES - 1)) if timing else (1, math.inf)
    sums = single_scatter(medium, points, detectors, pairs, Angles(*by_angle(energy)), step, times)
    squared = np.square(detectors[pairs[:, 0]] - detectors[pairs[:, 1]]).sum(1)
    cosines = 4 * radius**2 * np.cos((fan - _FAN) * FAN_STEP) ** 4 / squared  # their product
    sums *= (squared / cosines)[:, None, None]
    if timing:
        # Rounding twice to the step, and interpolating between steps, have blurred it already.
        variance = ((timing.fwhm / FWHM_PER_SIGMA) ** 2 + timing.bin**2 / 12) / step**2 - 1 / 3
        sums = gaussian_filter1d(sums, math.sqrt(max(variance, 1e-6)), mode="constant") / step
    values = np.moveaxis(sums, 1, 0).reshape(-1, *shape, times).astype(np.float32, order="C")
    return ScatterTable(values, radius, *ends, timing.window if timing else 0.0)


def broadened(single: ScatterTable, energy: Energy) -> ScatterTable:
    """The shape of multiple scatter: the single scatter after one more turn.

    A turn by θ near the axis moves one end of a line by θ · radius, and so its φ and its γ by θ/2.
    """
    from scipy.ndimage import gaussian_filter

    views, _, rings = single.values.shape[1:4]
    turn = math.sqrt(_SECOND_TURN * mean_square_angle(energy) / 2)  # its sd about one axis
    along = turn * single.radius / math.sqrt(2) / ((single.high - single.low) / (rings - 1))
    sigmas = (turn / 2 * views / math.pi, turn / 2 / FAN_STEP, along, along)
    modes = ("wrap", "nearest", "nearest", "nearest")
    blurred = gaussian_filter(single.whole_turn, sigmas, mode=modes, axes=(1, 2, 3, 4))
    return replace(single, values=blurred[:, :views])
