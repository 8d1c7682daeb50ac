"""A scan: the counts, and all that is known of how they were measured."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpet.errors import InputError, InputWarning, number
from torchpet.errors.limits import show_shape
from torchpet.grid import Grid
from torchpet.scan.checks import as_real, checked_bins, checked_mask, expanded
from torchpet.scan.events import Events
from torchpet.scan.geometry import Geometry, ParallelBeam
from torchpet.scan.pools import checked_sample, pooled
from torchpet.scan.share import Others, Share

_LEFT_OUT: Any = None


@dataclass(frozen=True, eq=False)
class Scan:
    """Counts y ~ Poisson(factors * A u + background): a ``geometry``, and its data.

    ``angles`` and ``bin_positions`` are short for a :class:`ParallelBeam` geometry with the
    grid's planes, whose counts are ``([planes,] views, bins)``. With another geometry they are
    None, and the counts have its shape. ``grid`` is where the image is reconstructed.
    ``mask`` is false where a bin is dead. ``truth`` is for scoring only.

    Arrays are checked and stored as C-ordered float64 (the mask as bool). ``factors``,
    ``background`` and ``mask`` may be one number or one plane, and are expanded to the shape of
    ``counts``. Values that are negative or not finite are allowed in dead bins, and become 0.

    A scan with a ``sensitivity`` is a list: it has only the bins in which something was counted.
    The sensitivity is the back-projection of the factors of all bins, and ``background_total``
    the sum of their background. ``read_scan`` finds both, and a ``sample`` of all lines for the
    test of fit. ``tof_window`` is the length, in mm, over which a list's time of flight can range.
    ``notes`` say what the data lack; a run repeats them.

    ``mu_outline`` is true in the pixels where the mu-map has tissue. Only the report uses it.
    ``read_share`` sets ``share`` and ``others``, in a list of which other ranks hold the rest.
    """

    counts: np.ndarray
    angles: np.ndarray = _LEFT_OUT
    bin_positions: np.ndarray = _LEFT_OUT
    grid: Grid = _LEFT_OUT
    factors: np.ndarray | None = None
    background: np.ndarray | None = None
    mask: np.ndarray | None = None
    truth: np.ndarray | None = None
    activity_unit: str = "a.u."
    length_unit: str = "mm"
    geometry: Geometry = _LEFT_OUT
    sensitivity: np.ndarray | None = None
    background_total: float | None = None
    sample: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    mu_outline: np.ndarray | None = None
    share: Share | None = None
    others: Others | None = None
    tof_window: float | None = None

    def __post_init__(self) -> None:
        geometry = self._geometry()
        counts, shape = as_real("counts", self.counts), geometry.shape
        if counts.shape != shape:
            raise InputError(
                f"counts is {show_shape(counts.shape)}, but {geometry.explain_shape()}"
            )
        mask = None if self.mask is None else checked_mask(expanded("mask", self.mask, shape))
        arrays: dict[str, Any] = {"geometry": geometry, "mask": mask}
        arrays |= {name: geometry.arrays().get(name) for name in ("angles", "bin_positions")}
        for name in ("counts", "factors", "background"):
            if (values := getattr(self, name)) is not None:
                arrays[name] = checked_bins(name, expanded(name, values, shape), mask)
        if self.truth is not None:
            arrays["truth"] = _checked_image("truth", self.truth, self.grid)
        if self.sensitivity is not None:
            arrays["sensitivity"] = _checked_sensitivity(self.sensitivity, self.grid)
        if self.background_total is not None:
            arrays["background_total"] = number("background_total", self.background_total, least=0)
        if self.tof_window is not None:
            arrays["tof_window"] = number("tof_window", self.tof_window, above=0)
        if self.sample is not None:
            arrays["sample"] = checked_sample(self.sample)
        for name, values in arrays.items():
            object.__setattr__(self, name, values)
        if self.length_unit not in ("mm", "pixel"):
            raise InputError(f"length_unit must be mm or pixel; got {self.length_unit!r}.")
        if not isinstance(self.activity_unit, str) or not self.activity_unit.strip():
            raise InputError(f"activity_unit must be a name; got {self.activity_unit!r}.")
        self._check_counts()

    def measured(self) -> dict[str, Any]:
        """All that a posterior depends on, by name."""
        data = {name: getattr(self, name) for name in ("counts", "factors", "background", "mask")}
        return {
            **data,
            **self.of_a_list(),
            **self.geometry.arrays(),
            "grid": (*self.grid.shape, *self.grid.spacing),
        }

    def of_a_list(self) -> dict[str, Any]:
        """What only a list has."""
        names = () if self.sensitivity is None else ("sensitivity", "background_total")
        return {name: getattr(self, name) for name in names}

    def fitted_counts(self) -> np.ndarray:
        """The counts that the test of fit compares with their means: a list's are pooled."""
        if self.sensitivity is None:
            return self.counts
        if self.share is not None and self.share.pooled is not None:
            return self.share.pooled
        counts = self.counts if self.mask is None else self.counts * self.mask
        return pooled(((own, counts[where]) for where, own in self.geometry.pieces()), self.grid)

    def counts_by_crystal(self) -> np.ndarray:
        """Of a list of ``Events``; any other scan has no crystals."""
        if self.share is not None and self.share.by_crystal is not None:
            return self.share.by_crystal
        if not isinstance(events := self.geometry, Events):
            return np.zeros(0)
        live = self.counts if self.mask is None else self.counts * self.mask
        first, second = (np.bincount(end, live, len(events.crystals)) for end in events.pairs.T)
        return first + second

    @property
    def ranks(self) -> int:
        """How many shares like this one make up the whole."""
        return 1 if self.share is None else self.share.ranks

    def whole_column(self, name: str) -> tuple[tuple[int, ...], Iterator[np.ndarray]]:
        """The shape and the pieces of an array with a row for each event of all ranks."""
        if self.share is None or self.others is None:
            raise InputError("This scan is a share of a list without the others. Read it again.")
        own = self.measured()[name]
        return (self.share.events, *own.shape[1:]), self.others.column(name, own)

    def pieces(self) -> list["Scan"]:
        """Scans that between them hold every bin, each small enough to project whole."""
        names = ("counts", "factors", "background", "mask")
        data = {name: values for name in names if (values := getattr(self, name)) is not None}
        return [
            self.with_bins(geometry=geometry, **{name: x[where] for name, x in data.items()})
            for where, geometry in self.geometry.pieces()
        ]

    def with_bins(self, **changes: Any) -> "Scan":
        """A changed copy that is not checked again: a piece may have no counts."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _geometry(self) -> Geometry:
        if not isinstance(self.grid, Grid):
            raise InputError(f"A scan needs a torchpet.Grid as its grid; got {self.grid!r}.")
        if not isinstance(self.geometry, Geometry | None):
            raise InputError(f"geometry must be a torchpet.Geometry; got {self.geometry!r}.")
        if self.angles is None and self.bin_positions is None and self.geometry is not None:
            return self.geometry.placed(self.grid)
        if self.angles is None or not isinstance(self.geometry, ParallelBeam | None):
            raise InputError("A scan needs either angles and bin_positions, or a geometry.")
        return ParallelBeam(self.angles, self.bin_positions).placed(self.grid)

    def _check_counts(self) -> None:
        live = np.ones(self.counts.shape, bool) if self.mask is None else self.mask
        if not self.counts.any(where=live):
            raise InputError(
                "There are no counts in any live bin. Check that this is the emission sinogram, "
                "and that a mask is true where bins are live."
            )
        if self.factors is not None and not self.counts.any(where=live & (self.factors > 0)):
            raise InputError(
                "factors is 0 in every bin that has counts, so they say nothing of the image. "
                "Check data.factors and data.mu_map."
            )
        if (self.counts != np.rint(self.counts)).any(where=live):
            warnings.warn(
                "The counts are not whole numbers. The intervals assume Poisson noise, so they "
                "are wrong if the data were scaled or corrected.",
                InputWarning,
                stacklevel=4,
            )


def _checked_image(name: str, values: object, grid: Grid) -> np.ndarray:
    image = as_real(name, values)
    if image.shape != grid.shape:
        raise InputError(
            f"{name} is {show_shape(image.shape)}, but the grid is {show_shape(grid.shape)}. "
            f"Give an image on the grid, or leave {name} out."
        )
    if not np.isfinite(image).all():
        raise InputError(f"{name} has NaN or infinite values. Replace them, or leave {name} out.")
    return image


def _checked_sensitivity(values: object, grid: Grid) -> np.ndarray:
    image = _checked_image("sensitivity", values, grid)
    if image.min() < 0 or not image.any():
        raise InputError(
            "The sensitivity is negative, or 0 everywhere. The grid is centred on the origin: "
            "check that the scanner's lines pass through it."
        )
    return image
