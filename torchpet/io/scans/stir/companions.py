"""An array with a value for each bin of the prompts, read a segment at a time."""

from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import show_shape
from torchpet.io.files import naming, split_key
from torchpet.io.scans.scan_file import Source, named_array
from torchpet.io.scans.stir.meaning import require_alike
from torchpet.io.scans.stir.projection_data import ProjectionData, is_interfile
from torchpet.physics.sinograms.acquisition import Where
from torchpet.scan.checks import checked_bins, checked_mask


class Companion:
    """An ``.hs`` file in the prompts' layout, one sinogram for all, or one number.

    ``times`` is 1 if it has no time of flight.
    """

    def __init__(
        self, name: str, source: Source, prompts: ProjectionData, bin_size: float | None
    ) -> None:
        self._name, self._prompts, self._data = name, prompts, None
        self._path, self.times = prompts.path, 1
        if isinstance(source, str | Path):
            self._path = split_key(source)[0]
        with naming(self._path):
            if isinstance(source, str | Path) and is_interfile(self._path):
                self._data = ProjectionData(self._path, bin_size)
                require_alike(name, self._data, prompts)
                self.times = self._data.times
                return
            values = named_array(name, source)
            while values.ndim > 2 and len(values) == 1:
                values = values[0]
            if values.size != 1 and values.shape != (prompts.views, prompts.bins):
                raise InputError(
                    f"{name} is {show_shape(values.shape)}. Give an .hs file in the layout of "
                    f"the prompts, or one sinogram of {prompts.views} x {prompts.bins}."
                )
            self._plane = checked_mask(values) if name == "mask" else values.squeeze()

    @property
    def is_number(self) -> bool:
        return self._data is None and self._plane.size == 1

    def read(
        self, number: int, time: int, where: Where, live: np.ndarray | None = None
    ) -> np.ndarray:
        """Its values in the prompts' segment of this number, checked where they are live."""
        segment, data = self._prompts.segments[number], self._data
        if data is None:
            values = np.broadcast_to(self._plane, self._prompts.shape(segment))[where]
        else:
            if data.segments != self._prompts.segments:
                number = data.segments.index(segment)
            with np.errstate(all="ignore"):  # a damaged file may hold any bits
                values = data.stored(number, time)[where].astype(np.float32)
                values *= data.scale
        if self._name == "mask":
            return values > 0
        with naming(self._path):
            try:
                return checked_bins(self._name, values, live)
            except InputError as error:
                place = f"the segment of ring differences {segment.low} to {segment.high}"
                if where is not ... and isinstance(where[-1], slice) and where[-1].start:
                    place += f", from radial bin {where[-1].start} on"
                raise InputError(f"in {place}, {error}") from None
