"""The change in each region from one run to another."""

import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchpet.analysis.changes import change_statistics
from torchpet.analysis.regions import ratios
from torchpet.errors import InputError, InputWarning, number
from torchpet.io.runs import Result, opened
from torchpet.jobs.inputs import destination, listing, names_for, warn_if_unconverged
from torchpet.jobs.region_table import Regions, save_table, with_names
from torchpet.reporting.advice import how_to_know_labels, left_out_of_a_change


def compare(
    a: Result | str | os.PathLike[str],
    b: Result | str | os.PathLike[str],
    *,
    threshold: float = 0.0,
    reference: int | Sequence[int] | None = None,
    names: str | os.PathLike[str] | Mapping[int, str] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Each region's change from run ``a`` to run ``b``: b - a and b / a, with 95% intervals.

    Both runs must have known their labels, with the same numbers for the same structures; their
    grids may differ. ``threshold`` is a relative change, such as 0.3 for 30%: ``p_increase`` and
    ``p_decrease`` are the probabilities of a rise and of a fall by more than that. With a
    ``reference``, each run's ratios to it are compared. ``names`` and ``out`` are as in
    ``regions``.

    The intervals leave out a drift of the calibration, decay, the dose, repositioning and the
    biology's own variation from test to retest. The table's ``attrs["leaves_out"]`` says so.
    """
    threshold = number("threshold", threshold, least=0)
    results = opened(a), opened(b)
    first, second = both = _comparable(*results)
    chosen = [run.reference(reference) for run in both]
    titles = second.labels.names | first.labels.names
    titles = titles if names is None else titles | names_for(first.labels, names)
    path = None if out is None else destination(out, folder=False)

    for result in results:
        warn_if_unconverged(result)
    theirs = second.labels.names
    if differing := [k for k, name in first.labels.names.items() if theirs.get(k, name) != name]:
        _warn(
            f"The runs give different names to these labels: {listing(differing)}. They are "
            "compared by number, so check that each is the same structure in both."
        )
    if threshold > 1:
        _warn(f"A threshold of {threshold:g} is a change of {threshold:.0%}. For 30%, give 0.3.")
    if results[0].scan.has_counts_of(results[1].scan):
        _warn("Both runs are of the same counts, but the intervals take them as independent scans.")
    shared = np.intersect1d(first.labels.present, second.labels.present)
    draws = []
    for run, its_reference in zip(both, chosen, strict=True):
        means = run.means()
        values = ratios(means, run.sizes, its_reference) if its_reference.any() else means
        draws.append(values[:, :, np.isin(run.labels.present, shared)])
    table = pd.DataFrame(change_statistics(draws[0], draws[1], threshold), shared)
    table = table.reindex(first.labels.listed).assign(threshold=threshold)
    table["warning"] = list(map(_joined, first.warnings(), second.warnings()))
    unit = "ratio to the reference" if chosen[0].any() else results[0].scan.activity_unit
    table = with_names(table, titles).assign(unit=unit)
    table.attrs["leaves_out"] = left_out_of_a_change(bool(chosen[0].any()))
    if path is not None:
        save_table(path, table)
    return table


def _comparable(a: Result, b: Result) -> tuple[Regions, Regions]:
    for result in (a, b):
        if result.labels is None:
            raise InputError(
                f"{result.folder} knew no labels, so it has no regions to compare. "
                f"To give it some, {how_to_know_labels(result)}"
            )
    for kind in ("activity", "length"):
        units = [getattr(result.scan, f"{kind}_unit") for result in (a, b)]
        if units[0] != units[1]:
            raise InputError(
                f"The runs' units of {kind} differ: {units[0]} in {a.folder}, and {units[1]} in "
                f"{b.folder}. Calibrate both scans to one unit, and run again."
            )
    first, second = Regions(a), Regions(b)
    for result, ours, theirs in ((a, first, second), (b, second, first)):
        if only := np.setdiff1d(ours.labels.listed, theirs.labels.listed).tolist():
            raise InputError(
                f"The runs' labels differ: only {result.folder} has {listing(only)}. "
                "Give both runs the same structures, with the same numbers."
            )
    if not np.isin(first.labels.present, second.labels.present).any():
        raise InputError(
            "No label lies within both runs' grids. Check that the labels overlay them."
        )
    return first, second


def _joined(first: str, second: str) -> str:
    if first == second:
        return first
    return " ".join(f"In {run}: {words}" for run, words in (("A", first), ("B", second)) if words)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
