"""A PETSIRD header's scanner: its detection bins, their efficiencies and their time of flight."""

from typing import Any, NamedTuple

import numpy as np

from torchpet.errors import InputError, number
from torchpet.errors.limits import MAX_CRYSTALS, check_size
from torchpet.io.scans.lists.crystals import centred
from torchpet.scan.events import checked_crystals
from torchpet.scan.scanner import Scanner

_TOLERANCE = 1e-3  # of a TOF bin's width: the edges are stored in single precision


def type_pairs(types: int) -> list[tuple[int, int]]:
    return [(first, second) for first in range(types) for second in range(first + 1)]


class ModularScanner(Scanner):
    """A crystal for each detection bin, so one for each energy window of each element.

    They are numbered as in the file, with each type of module after the one before it.
    """

    def __init__(self, info: Any) -> None:
        types = info.scanner_geometry.replicated_modules
        windows = [max(len(bins.edges) - 1, 1) for bins in info.event_energy_bin_edges]
        windows = windows or [1] * len(types)
        modules = np.array([len(kind.transforms) for kind in types], int)
        elements = np.array([len(kind.object.detecting_elements.transforms) for kind in types], int)
        widths = elements * windows
        #: Of each type: its numbers of detection bins and of modules, and its first crystal.
        self.sizes, self.modules = modules * widths, modules
        self.starts = np.cumsum(self.sizes) - self.sizes
        if not 2 <= self.sizes.sum() <= MAX_CRYSTALS:
            raise InputError(
                f"its scanner has {self.sizes.sum():,} detection bins; 2 to {MAX_CRYSTALS:,} "
                "are supported."
            )
        places, self.grid = centred(checked_crystals(np.concatenate([*map(_centres, types)])))
        self._element = np.repeat(np.arange(len(places)), np.repeat(windows, modules * elements))
        self._module = np.repeat(np.arange(modules.sum()), np.repeat(widths, modules))
        self._width = np.repeat(widths, self.sizes)
        self._within = (
            np.arange(self.sizes.sum()) - np.repeat(self.starts, self.sizes)
        ) % self._width

        stated = info.detection_efficiencies
        super().__init__(places[self._element], self._own_efficiencies(stated))
        # A writer that sets no calibration leaves it at 0.
        self._calibration = number("calibration_factor", stated.calibration_factor or 1, above=0)
        self._tables = _pair_tables(stated, modules, widths) if stated.module_pair_sgidlut else None
        #: The live fraction of each pair of modules, the later one first, if the list tells it.
        self.live_modules: np.ndarray | None = None
        self.has_norm |= bool(stated.module_pair_efficiencies_vectors)

    def _own_efficiencies(self, stated: Any) -> np.ndarray | None:
        if not any(map(len, lists := stated.detection_bin_efficiencies)):
            return None
        if len(lists) != len(self.sizes) or any(
            len(values) not in (0, size) for values, size in zip(lists, self.sizes, strict=True)
        ):
            raise InputError(
                "its detection_bin_efficiencies do not have a value for each detection bin. "
                "They may be another scanner's."
            )
        return np.concatenate([v or np.ones(n) for v, n in zip(lists, self.sizes, strict=True)])

    def coincident(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (self.factors(a, b) > 0) & (self._element[a] != self._element[b])

    def factors(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product = self._calibration * self._counting[a] * self._counting[b]
        if self.live_modules is not None:
            one, other = self._module[a], self._module[b]
            product = product * self.live_modules[np.maximum(one, other), np.minimum(one, other)]
        if self._tables is None:
            return product
        (starts, values), first, second = self._tables, np.maximum(a, b), np.minimum(a, b)
        start = starts[self._module[first], self._module[second]]
        if len(values):
            place = start + self._within[first] * self._width[second] + self._within[second]
            product = product * values[np.where(start < 0, 0, place)]
        return product * (start >= 0)


class Flight(NamedTuple):
    """The bins of the time of flight for one pair of module types, in mm."""

    centres: np.ndarray
    width: float
    fwhm: float

    def matches(self, other: "Flight") -> bool:
        mine, theirs = np.append(self.centres, self.fwhm), np.append(other.centres, other.fwhm)
        return len(mine) == len(theirs) and np.allclose(mine, theirs, 0, _TOLERANCE * self.width)


def flight_of(info: Any, first: int, second: int) -> Flight:
    """A scanner with no time of flight has one bin."""
    edges = np.array(info.tof_bin_edges[first][second].edges if info.tof_bin_edges else (), float)
    if len(edges) <= 2:
        return Flight(np.zeros(1), 0.0, 0.0)
    width = float(edges[-1] - edges[0]) / (len(edges) - 1)
    if not (np.abs(np.diff(edges) - width) < _TOLERANCE * width).all():
        raise InputError(
            "its TOF bins (tof_bin_edges) are uneven or do not rise, which is not supported. "
            "Export it with bins of one width."
        )
    fwhm = number("tof_resolution", info.tof_resolution[first][second], above=0)
    return Flight(edges[:-1] + width / 2, width, fwhm)


def _centres(kind: Any) -> np.ndarray:
    """The middle of each element of each module of one type."""
    elements = kind.object.detecting_elements
    points = np.mean([corner.c for corner in elements.object.shape.corners], axis=0)[None]
    for transforms in (elements.transforms, kind.transforms):
        matrices = np.array([each.matrix for each in transforms], float).reshape(-1, 3, 4)
        points = np.einsum("tij,pj->tpi", matrices[..., :3], points) + matrices[:, None, :, 3]
        points = points.reshape(-1, 3)
    return points


def _pair_tables(
    stated: Any, modules: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each pair of modules' efficiencies start, or -1 if it has none; and all of those."""
    check_size("the table of module pairs", (modules.sum(),) * 2)
    starts = np.full((modules.sum(),) * 2, -1)
    firsts, vectors = np.cumsum(modules) - modules, stated.module_pair_efficiencies_vectors
    parts, filled = [np.zeros(0, np.float32)], 0
    for one, other in type_pairs(len(modules)):
        shape, groups = (widths[one], widths[other]), stated.module_pair_sgidlut[one][other]
        tables = [np.array(t.values, np.float32) for t in vectors[one][other]] if vectors else []
        rows = [
            np.array(row[: module + 1] if one == other else row, int)
            for module, row in enumerate(groups)
        ]
        lengths = [k + 1 if one == other else modules[other] for k in range(modules[one])]
        if (
            [len(row) for row in rows] != lengths
            or any(table.shape != shape for table in tables)
            or (tables and any((row >= len(tables)).any() for row in rows))
        ):
            raise InputError(
                f"its efficiencies for pairs of modules of the types {one} and {other} do not "
                "match its geometry. They may be another scanner's."
            )
        if vectors and not tables:
            tables, rows = [np.ones(shape, np.float32)], [np.minimum(row, 0) for row in rows]
        for module, row in enumerate(rows, firsts[one]):
            own = np.where(row < 0, -1, filled + row * shape[0] * shape[1])
            starts[module, firsts[other] : firsts[other] + len(row)] = own
        parts += [table.ravel() for table in tables]
        filled += len(tables) * shape[0] * shape[1]
    values = np.concatenate(parts)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("its efficiencies for pairs of modules must be finite and not negative.")
    return starts, values
