"""Time of flight: where along its line each count was emitted."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchpet.errors import InputError, number
from torchpet.errors.limits import show_shape
from torchpet.kernels.fwhm import FWHM_PER_SIGMA

if TYPE_CHECKING:
    from torchpet.kernels.lines_table import Flight

KEYS = ("tof", "tof_fwhm", "tof_bin")
SIGMA_PER_FWHM = 1 / FWHM_PER_SIGMA


class Timing:
    """The checked ``tof``, ``tof_fwhm`` and ``tof_bin`` of lines of a ``shape``, or of none."""

    def __init__(self, shape: tuple[int, ...], tof: Any, fwhm: Any, width: Any) -> None:
        self.offsets: np.ndarray | None = None
        self.fwhm, self.bin = 0.0, 0.0
        if tof is None:
            return
        if fwhm is None:
            raise InputError("There is tof but no tof_fwhm. Give the resolution, in mm.")
        self.fwhm = number("tof_fwhm", fwhm, above=0)
        self.bin = number("tof_bin", width or 0, least=0)
        given = np.asarray(tof)
        if given.shape != shape or given.dtype.kind not in "iuf":
            raise InputError(
                f"tof is {show_shape(given.shape)}, but there are {show_shape(shape)} lines. "
                "Give one number for each."
            )
        self.offsets = np.ascontiguousarray(given, np.float32)
        if not np.isfinite(self.offsets).all():
            raise InputError("tof has NaN or infinite values. Leave those events out.")

    def arrays(self, part: slice = slice(None)) -> dict[str, Any]:
        if self.offsets is None:
            return {}
        return dict(zip(KEYS, (self.offsets[part], self.fwhm, self.bin), strict=True))

    def flight(self) -> "Flight | None":
        from torchpet.kernels.lines_table import Flight

        if self.offsets is None:
            return None
        return Flight(self.offsets, self.fwhm * SIGMA_PER_FWHM, self.bin)
