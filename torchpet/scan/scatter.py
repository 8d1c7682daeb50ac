"""A scan's estimate of its scatter: a few fixed shapes, each with an amplitude."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchpet.errors import InputError
from torchpet.grid import Grid
from torchpet.scan.coordinates import Coordinates
from torchpet.scan.geometry import Geometry, Lines
from torchpet.scan.mu_map import MuMap
from torchpet.scan.oblique import ObliqueSinograms
from torchpet.scan.scatter_table import ScatterTable

#: The bases, and the prior sd of the log of each one's amplitude, about 0. Single scatter lacks
#: only the crystals' response to lower energies. Multiple scatter is known to a factor of two, and
#: the activity beyond the first and the last plane hardly to a factor of five.
PRIOR_SD = {
    "scatter_single": 0.15,
    "scatter_multiple": 0.4,
    "scatter_below": 1.0,
    "scatter_above": 1.0,
}
KEYS = ("scatter_table", "scatter_cylinder", "scatter_amplitudes", "scatter_profile")


class Profile(NamedTuple):
    """Counts by distance ``s`` from the axis, summed over all else."""

    s: np.ndarray
    prompts: np.ndarray
    randoms: np.ndarray
    scatter: np.ndarray

    @property
    def trues(self) -> np.ndarray:
        return self.prompts - self.randoms - self.scatter

    @property
    def scatter_fraction(self) -> float:
        """Scatter over scatter plus trues."""
        scatter = float(self.scatter.sum())
        return scatter / max(float((self.prompts - self.randoms).sum()), scatter, 1e-300)


@dataclass(frozen=True, eq=False)
class Scatter:
    """``amplitudes`` were fitted to the counts beside the body, and name the ``table``'s bases.

    ``mu_map`` is the one in the scan's factors. ``sums`` has the rows of a ``Profile``, with one of
    scatter for each basis.
    """

    table: ScatterTable
    amplitudes: dict[str, float]
    mu_map: MuMap
    sums: np.ndarray

    def bases(self, geometry: Geometry, grid: Grid, factors: np.ndarray | None) -> np.ndarray:
        """The expected counts at amplitudes of 1, as (basis, *bins), in bins with these factors."""
        norm = np.exp(depths(self.mu_map, geometry, self.table.radius), dtype=np.float32)
        found = self.table.on(geometry, grid)
        found *= norm if factors is None else norm * factors.astype(np.float32)
        return found

    def profile(self, amplitudes: Mapping[str, float] | None = None) -> Profile:
        s, prompts, randoms = self.sums[:3]
        return Profile(s, prompts, randoms, self.vector(amplitudes) @ self.sums[3:])

    def vector(self, amplitudes: Mapping[str, float] | None = None) -> np.ndarray:
        """In the order of the bases. Those that are not given are the fitted ones."""
        given = amplitudes or {}
        return np.array([given.get(name, own) for name, own in self.amplitudes.items()], float)

    def for_factors_times(self, scale: float) -> "Scatter":
        """The same counts, for a scan whose factors have been multiplied by ``scale``."""
        values = self.table.values / np.float32(scale)
        return replace(self, table=replace(self.table, values=values))

    def arrays(self) -> dict[str, np.ndarray]:
        """By the scan file's keys. A basis that is absent has an amplitude of 0."""
        table = self.table
        cylinder = np.array([table.radius, table.low, table.high, table.tof_window], float)
        amplitudes = np.array([self.amplitudes.get(name, 0.0) for name in PRIOR_SD])
        return dict(zip(KEYS, (table.values, cylinder, amplitudes, self.sums), strict=True))

    @classmethod
    def of(cls, arrays: Mapping[str, Any], mu_map: MuMap) -> "Scatter":
        """The inverse of ``arrays``."""
        values, cylinder, amplitudes, sums = (np.asarray(arrays[key]) for key in KEYS)
        if not (
            all(x.dtype.kind == "f" and np.isfinite(x).all() for x in (values, cylinder, sums))
            and cylinder.shape == amplitudes.shape == (4,)
            and (values.ndim, sums.ndim) == (6, 2)
            and len(values) == len(sums) - 3 == np.count_nonzero(amplitudes > 0)
            and values.shape[3] == values.shape[4]
            and min(values.shape[1:5]) > 1
            and values.min() >= 0 < min(cylinder[0], cylinder[2] - cylinder[1])
        ):
            raise InputError("its scatter is not as torchpet wrote it. Set data.scatter=false.")
        named = {name: x for name, x in zip(PRIOR_SD, amplitudes.tolist(), strict=True) if x > 0}
        return cls(ScatterTable(values.astype(np.float32), *cylinder.tolist()), named, mu_map, sums)


def depths(mu_map: MuMap, geometry: Geometry, radius: float) -> np.ndarray:
    """∫ μ dl from ring to ring, even if a line's given ends lie within. It broadcasts."""
    if isinstance(geometry, ObliqueSinograms):
        return mu_map.integrals(geometry)[:, :, :, :1]
    if isinstance(geometry, Lines):
        geometry = Lines(*Coordinates.between(*geometry.lines()).ends(radius))
    return mu_map.integrals(geometry)
