"""What a scanner recorded in list mode, before any correction."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchpet.grid import Grid
from torchpet.physics.events import EventSource
from torchpet.scan.exam import Exam
from torchpet.scan.mu_map import MuMap
from torchpet.scan.scanner import Scanner


class PerEvent(Protocol):
    """A value for each event of the whole list, or for each prompt. A flat array is one."""

    @property
    def size(self) -> int: ...

    def take(self, rows: np.ndarray, /) -> np.ndarray:
        """The values at rising ``rows``."""


class Supplied(NamedTuple):
    """Results of other software, which replace what would be computed.

    ``scatter`` is added to the background, and is of the frame that is reconstructed. The others
    are of the whole list, and are scaled to the frame.
    """

    factors: PerEvent | None = None
    background: PerEvent | None = None
    scatter: PerEvent | None = None
    sensitivity: np.ndarray | None = None
    background_total: float | None = None


@dataclass
class Acquisition:
    """What a reader finds in a list's files. The names are the event file's; lengths are in mm."""

    #: The crystals, with their norm.
    scanner: Scanner
    #: The raw events, and the time that they span.
    events: EventSource
    #: The image's grid, centred on the crystals' origin, and the truth on it.
    grid: Grid
    truth: np.ndarray | None = None
    mu_map: MuMap | None = None
    tof_fwhm: float | None = None
    tof_window: float | None = None
    tof_bin: float | None = None
    #: In keV, and the FWHM at 511 keV over 511 keV.
    energy_window: tuple[float, float] | None = None
    energy_resolution: float | None = None
    #: The positrons for each decay.
    branching_ratio: float | None = None
    half_life: float | None = None
    #: Whether the user gave the half-life, so that a list with no duration is an error.
    must_correct_decay: bool = False
    #: Whether the image is a rate. If not, it is of all decays in the whole span.
    per_second: bool = False
    #: Multiplies the factors.
    calibration: float = 1.0
    activity_unit: str = "a.u."
    supplied: Supplied = Supplied()
    #: What the user should know of the file, in whole sentences.
    notes: tuple[str, ...] = ()
    #: Whether the grid is only the scanner's usual one, which a better suited one may replace.
    has_usual_grid: bool = False
    #: The dose and the body, which the scan keeps.
    exam: Exam = Exam()
