"""A scan: the counts, and all that is known of how they were measured."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, replace
from typing import Any, Literal

import numpy as np

from torchpet.errors import InputError, InputWarning, number
from torchpet.errors.limits import show_shape
from torchpet.grid import Grid
from torchpet.scan.checks import as_real, checked_bins, checked_mask, expanded
from torchpet.scan.events import Events
from torchpet.scan.exam import Exam
from torchpet.scan.geometry import Geometry, ParallelBeam
from torchpet.scan.mu_map import MuMap
from torchpet.scan.pools import SHAPE, Sample, checked_sample, pooled
from torchpet.scan.scatter import Scatter

_LEFT_OUT: Any = None
_PER_BIN = ("counts", "factors", "background", "mask")
_SHORTHAND = ("angles", "bin_positions")
#: Fields that describe each other, so that a change of one can outdate another.
_LINKED = ("geometry", *_SHORTHAND, "grid", "sensitivity", "mu_outline")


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
    ``mu_map`` is the attenuation map that the factors hold, if it is known.
    ``scatter`` is the estimate that ``read_scan`` made. It is not in ``background``: every model
    adds it. It goes with the ``factors``, so it grows if they are replaced by larger ones.
    ``exam`` has the dose, the body, the times and the corrections, which ``export`` writes.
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
    tof_window: float | None = None
    mu_map: MuMap | None = None
    exam: Exam | None = None
    scatter: Scatter | None = None
    # ``dataclasses.replace`` passes every field on, changed or not. This one has the ``_LINKED``
    # fields of the scan that is being replaced, and so tells which of them the caller gave.
    _former: InitVar[dict[str, Any] | None] = None

    def __post_init__(self, _former: dict[str, Any] | None) -> None:
        vars(self)["_former"] = _former
        geometry = self._geometry()
        self._follow_the_grid()
        counts, shape = as_real("counts", self.counts), geometry.shape
        if counts.shape != shape:
            raise InputError(
                f"counts is {show_shape(counts.shape)}, but {geometry.explain_shape()}"
            )
        mask = None if self.mask is None else checked_mask(expanded("mask", self.mask, shape))
        arrays: dict[str, Any] = {"geometry": geometry, "mask": mask}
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
        self._set(arrays)
        if self.length_unit not in ("mm", "pixel"):
            raise InputError(f"length_unit must be mm or pixel; got {self.length_unit!r}.")
        if not isinstance(self.activity_unit, str) or not self.activity_unit.strip():
            raise InputError(f"activity_unit must be a name; got {self.activity_unit!r}.")
        self._check_counts()

    def measured(self) -> dict[str, Any]:
        """All that a posterior depends on, by name."""
        data = {name: getattr(self, name) for name in _PER_BIN}
        return {
            **data,
            **self.of_a_list(),
            **self.geometry.arrays(),
            "grid": (*self.grid.shape, *self.grid.spacing),
            **({} if self.scatter is None else self.scatter.arrays()),
        }

    def of_a_list(self) -> dict[str, Any]:
        """What only a list has."""
        names = () if self.sensitivity is None else ("sensitivity", "background_total")
        return {name: getattr(self, name) for name in names}

    def total_prompts(self) -> float:
        """The number of counts in the live bins."""
        return self._live_sum(self.counts)

    def total_trues(self) -> float:
        """The number of counts in the live bins, less the expected background and scatter."""
        background = self.background_total or 0.0
        if self.sensitivity is None and self.background is not None:
            background = self._live_sum(self.background)
        fraction = 0.0 if self.scatter is None else self.scatter.profile().scatter_fraction
        return (self.total_prompts() - background) * (1 - fraction)

    def expected_scatter(self, amplitudes: Mapping[str, float] | None = None) -> np.ndarray:
        """The estimated scatter in each bin, in the unit of ``background``; 0 with no estimate.

        ``amplitudes`` replace the fitted ones by name, as a run's posterior means can.
        """
        if self.scatter is None:
            return np.zeros(self.counts.shape)
        weights, parts = self.scatter.vector(amplitudes), []
        for piece in self.pieces():
            bases = self.scatter.bases(piece.geometry, self.grid, piece.factors)
            parts.append(np.tensordot(weights, bases, 1))
        return np.concatenate(parts) * (1 if self.mask is None else self.mask)

    def full_exam(self) -> Exam:
        """``exam``, with attenuation and scatter among its corrections if the scan holds them."""
        exam = self.exam or Exam()
        held = {"ATTN": self.mu_map, "SCAT": self.scatter}
        shown = [name for name, part in held.items() if part is not None]
        return replace(exam, corrections=tuple(dict.fromkeys((*exam.corrections, *shown))))

    def has_whole_counts(self) -> bool:
        return not np.any(self.counts % 1)

    def has_counts_of(self, other: "Scan") -> bool:
        """Whether both hold one measurement. A list's counts are all 1, so its lines must agree."""
        same = np.array_equal(self.counts, other.counts)
        return same and (self.sensitivity is None or self.geometry == other.geometry)

    @property
    def fit_layout(self) -> Literal["sinogram", "bins", "pools"]:
        """The axes of ``fitted_counts``.

        A sinogram's are ``([plane,] view, bin)``, and pools' are ``(slab, angle, distance)``.
        Those of any other bins have no known meaning.
        """
        if self.sensitivity is not None:
            return "pools"
        return "bins" if self.angles is None else "sinogram"

    @property
    def fit_shape(self) -> tuple[int, ...]:
        """The shape of ``fitted_counts``."""
        return SHAPE if self.fit_layout == "pools" else self.counts.shape

    def fitted_counts(self) -> np.ndarray:
        """The counts that the test of fit compares with their means: a list's are pooled."""
        if self.sensitivity is None:
            return self.counts
        counts = self.counts if self.mask is None else self.counts * self.mask
        return pooled(((own, counts[where]) for where, own in self.geometry.pieces()), self.grid)

    def counts_by_crystal(self) -> np.ndarray:
        """Of a list of ``Events``; any other scan has no crystals."""
        if not isinstance(events := self.geometry, Events):
            return np.zeros(0)
        live = self.counts if self.mask is None else self.counts * self.mask
        first, second = (np.bincount(end, live, len(events.crystals)) for end in events.pairs.T)
        return first + second

    def pieces(self) -> list["Scan"]:
        """Scans that between them hold every bin, each small enough to project whole."""
        return [self._at(where, geometry) for where, geometry in self.geometry.pieces()]

    @property
    def max_subsets(self) -> int:
        """The number of views, rows of lines or events: each subset needs one."""
        return self.counts.shape[self.geometry.subset_axis]

    def subset(self, k: int, n: int, *, masked: bool = False) -> "Scan":
        """The kth of n interleaved subsets, counted from 0: every nth view, row of lines or event.

        Each is a scan of the same image, and their log likelihoods sum to this scan's. A subset
        may have no counts. With ``masked`` it keeps all bins, and those of the others are dead.
        """
        if not 0 <= k < n <= self.max_subsets:
            raise InputError(
                f"There is no subset {k} of {n}: the scan has {self.max_subsets:,} "
                f"{self.geometry.subset_unit}."
            )
        part = slice(k, None, n)
        where = (*[slice(None)] * (self.geometry.subset_axis % self.counts.ndim), part)
        if not masked:
            return self._at(where, self.geometry.subset(part)).as_one_of(n)
        mask = np.zeros(self.counts.shape, bool)
        mask[where] = True if self.mask is None else self.mask[where]
        return self.with_bins(mask=mask).as_one_of(n)

    def as_one_of(self, n: int) -> "Scan":
        """These bins as one of n subsets, each with an nth of a list's sums over all lines."""
        sums = {name: x / n for name, x in self.of_a_list().items() if x is not None}
        if self.sample is not None:
            sums["sample"] = Sample.of(self.sample).thinned(n).table()
        return self.with_bins(**sums)

    def with_bins(self, **changes: Any) -> "Scan":
        """A changed copy that is not checked again: a piece may have no counts."""
        changed = copy.copy(self)
        changed._set(changes)
        return changed

    def _at(self, where: Any, geometry: Geometry) -> "Scan":
        data = {name: x[where] for name in _PER_BIN if (x := getattr(self, name)) is not None}
        return self.with_bins(geometry=geometry, **data)

    def _live_sum(self, values: np.ndarray) -> float:
        return float(values.sum(where=True if self.mask is None else self.mask))

    def _set(self, values: dict[str, Any]) -> None:
        """Set fields, with the angles and bin positions that a new geometry has."""
        fields = vars(self)
        fields.update(values)
        if "geometry" in values:
            own = self.geometry.arrays() if isinstance(self.geometry, ParallelBeam) else {}
            fields.update({name: own.get(name) for name in _SHORTHAND})
        fields["_former"] = {name: fields[name] for name in _LINKED}

    def _is_given(self, name: str) -> bool:
        """Whether the caller gave this field, which ``dataclasses.replace`` may only pass on."""
        value = getattr(self, name)
        return value is not None and value is not (vars(self)["_former"] or {}).get(name)

    def _geometry(self) -> Geometry:
        """From the ``geometry`` or from its shorthand, whichever the caller gave."""
        if not isinstance(self.grid, Grid):
            raise InputError(f"A scan needs a torchpet.Grid as its grid; got {self.grid!r}.")
        if not isinstance(self.geometry, Geometry | None):
            raise InputError(f"geometry must be a torchpet.Geometry; got {self.geometry!r}.")
        given = [name for name in _SHORTHAND if self._is_given(name)]
        if self.geometry is None or (given and not self._is_given("geometry")):
            if self.angles is None or self.bin_positions is None:
                raise InputError("A scan needs either angles and bin_positions, or a geometry.")
            return ParallelBeam(self.angles, self.bin_positions).placed(self.grid)
        geometry = self.geometry.placed(self.grid)
        for name in given:
            if not np.array_equal(np.ravel(getattr(self, name)), geometry.arrays().get(name, ())):
                raise InputError(
                    f"The {name} are not the geometry's. A scan needs either angles and "
                    "bin_positions, or a geometry."
                )
        return geometry

    def _follow_the_grid(self) -> None:
        """Images that were computed on a grid do not hold on the one that replaces it."""
        former = (vars(self)["_former"] or {}).get("grid", self.grid)
        if (former.shape, former.spacing) == (self.grid.shape, self.grid.spacing):
            return
        if self.sensitivity is not None and not self._is_given("sensitivity"):
            raise InputError(
                "The list's sensitivity is for the grid that it was read on. Read it again with "
                "the new image_size and pixel_size, or give the new grid's sensitivity too."
            )
        if not self._is_given("mu_outline"):
            vars(self)["mu_outline"] = None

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
