"""The table of a run's regions: their figures, their names, and what to beware of in each."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchpet.analysis.diagnostics import marginals
from torchpet.analysis.maps import typical_activity
from torchpet.analysis.peaks import peak_draws
from torchpet.analysis.regions import named, pixel_means, region_statistics
from torchpet.errors import InputError
from torchpet.grid.labels import Labels, shares
from torchpet.io.csv_output import write_table
from torchpet.io.runs import Result
from torchpet.io.runs.label_files import TABLE
from torchpet.jobs.inputs import listing
from torchpet.reporting.verdict import UNCONVERGED

_FEW_COUNTS = 10  # which alone would leave an sd of a third, even with nothing around them


class Regions:
    """The regions of a run: the labels that it knows, or ``others`` on its grid."""

    def __init__(self, result: Result, others: Labels | None = None) -> None:
        labels = others or result.labels
        assert labels is not None
        self._result, self._known, self.labels = result, others is None, labels
        self._region, self._pixel, self._share = shares(labels, result.scan.grid.shape)
        self.sizes = np.bincount(self._region, self._share if self._known else None)

    def reference(self, reference: int | Sequence[int] | None) -> np.ndarray:
        """True for the regions that make up the reference."""
        present = self.labels.present.tolist()
        chosen = [] if reference is None else np.ravel(reference).tolist()
        if absent := [label for label in chosen if label not in present]:
            state = (
                "lies outside the grid" if absent[0] in self.labels.outside else "is not a label"
            )
            raise InputError(
                f"The reference {absent[0]!r} {state}. Choose from {listing(present)}."
            )
        return np.isin(present, chosen)

    def means(self) -> np.ndarray:
        """``(chain, draw, region)``: each structure's own if the run knew it, else its pixels'."""
        if self._known:
            return self._result.unknowns["region_mean"]
        return pixel_means(self._result._stored, self._region, self._pixel)

    def table(self, reference: np.ndarray, names: Mapping[int, str]) -> pd.DataFrame:
        """A row for every label. The columns after ``warning`` came after the first release."""
        result, grid, means = self._result, self._result.scan.grid, self.means()
        if self._known:
            totals = result.unknowns["region_total"]
        else:
            totals = means * self.sizes * math.prod(grid.spacing)
        columns = region_statistics(means, totals, self.sizes, reference)
        if not self._known:  # a region of air alone is 0 by definition, and no chain is stuck
            sampled = np.bincount(self._region, result.support.flat[self._pixel]) > 0
            columns |= {key: np.where(sampled, columns[key], np.nan) for key in ("ess", "rhat")}
        table = pd.DataFrame(columns, self.labels.present).reindex(self.labels.listed)
        table["pixels"] = table["pixels"].fillna(0)
        table["warning"] = self.warnings()
        if result.scan.length_unit == "mm":
            peaks = peak_draws(result._stored, grid, self._region, self._pixel, self._share)
            table = table.join(pd.DataFrame(named("peak", peaks), self.labels.present))
        unit, volume = result.scan.activity_unit, "³" if len(grid.shape) == 3 else "²"
        total_unit = f"{unit} × {result.scan.length_unit}{volume}"
        return with_names(table, names).assign(unit=unit, total_unit=total_unit)

    def warnings(self) -> list[str]:
        """The words for each listed label."""
        result, labels = self._result, self.labels
        found: dict[int, list[str]] = {label: [] for label in labels.listed.tolist()}

        def add(which: np.ndarray, words: str) -> None:
            for label in np.unique(which).tolist():
                found[label].append(words)

        if not result.converged:
            add(labels.present, UNCONVERGED)
        unseen = self._region[result.maps["prior_only"].flat[self._pixel]]
        add(labels.present[unseen], "No line crosses some of its pixels.")
        air = self._region[~result.support.flat[self._pixel]]
        add(labels.present[air], "Some of its pixels are taken for air, and count as 0.")
        for label, share in labels.outside.items():
            cut = f"The grid's edge cuts it: the figures leave out {max(share, 0.01):.0%} of it."
            found[label].append(cut if share < 1 else "It lies outside the grid.")
        if self._known:
            touching = np.setdiff1d(self._at_the_edge(), [0, *labels.outside])
            add(touching, "It reaches the grid's edge, which may cut it.")
            vague = labels.present[self._vague()]
            add(vague, "The counts say little of it: its interval is mostly the prior's.")
        return [" ".join(words) for words in found.values()]

    def _at_the_edge(self) -> np.ndarray:
        axes = [axis for axis, n in enumerate(self._result.scan.grid.shape) if n > 1]
        faces = [self.labels.values.take([0, -1], axis).ravel() for axis in axes]
        return np.concatenate([np.zeros(1, int), *faces])

    def _vague(self) -> np.ndarray:
        """Regions too small to give counts, or whose interval is wider than their activity.

        A cold region is judged at the object's typical activity: few counts do say that it is cold.
        """
        result, scan, found = self._result, self._result.scan, marginals(self.means())
        activity = np.maximum(found["mean"], typical_activity(result.mean))
        total = scan.total_trues()
        few = total * activity * self.sizes < _FEW_COUNTS * result.mean.sum(dtype=float)
        return few | (found["hpdi_high"] - found["hpdi_low"] > activity)


def with_names(table: pd.DataFrame, names: Mapping[int, str]) -> pd.DataFrame:
    """A table that is indexed by label, with that as its first column and any names at its end."""
    if names:
        table["name"] = [names.get(label, "") for label in table.index]
    return table.rename_axis("label").reset_index()


def save_table(path: Path, table: pd.DataFrame) -> None:
    """As CSV, with an empty cell for a figure that there is none of."""
    rows = table.itertuples(index=False)
    write_table(path, list(table), ([None if pd.isna(x) else x for x in row] for row in rows))


def write_regions(result: Result) -> None:
    """Write ``regions.csv`` into the folder of a run that has labels."""
    if result.labels is not None:
        regions = Regions(result)
        save_table(
            result.folder / TABLE, regions.table(regions.reference(None), result.labels.names)
        )
