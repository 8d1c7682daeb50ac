"""The change in each region from one run to another."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchpet.analysis.changes import change_statistics
from torchpet.analysis.lesions import USUAL_THRESHOLD, Threshold
from torchpet.errors import InputError, InputWarning, number
from torchpet.grid.labels import Labels
from torchpet.io.runs import Result, opened
from torchpet.jobs.groups import groups_for
from torchpet.jobs.inputs import destination, listing, names_for
from torchpet.jobs.region_draws import FIGURES, Regions
from torchpet.jobs.region_table import save_table, warn_of_threshold, with_labels, with_names
from torchpet.jobs.region_warnings import judged, warn_of_convergence
from torchpet.reporting.advice import how_to_know_labels, left_out_of_a_change


def compare(
    a: Result | str | os.PathLike[str],
    b: Result | str | os.PathLike[str],
    *,
    threshold: float = 0.0,
    reference: int | str | Sequence[int | str] | None = None,
    names: str | os.PathLike[str] | Mapping[int, str] | None = None,
    out: str | os.PathLike[str] | None = None,
    figure: str = "mean",
    groups: str | os.PathLike[str] | Sequence[str] | Mapping[str, Any] | None = None,
    mtv_threshold: float | str = USUAL_THRESHOLD,
) -> pd.DataFrame:
    """Each region's change from run ``a`` to run ``b``: b - a and b / a, with 95% intervals.

    Both runs must have known their labels, with the same numbers for the same structures; their
    grids may differ. ``threshold`` is a relative change, such as 0.3 for 30%: ``p_increase`` and
    ``p_decrease`` are the probabilities of a rise and of a fall by more than that. ``figure`` is
    what is compared: ``mean``, ``total``, ``peak``, ``max``, ``volume``, ``mtv`` or ``tlg``. With a
    ``reference``, it is first divided by the reference's mean in its own run. ``names``, ``out``,
    ``groups`` and ``mtv_threshold`` are as in ``regions``.

    The intervals leave out a drift of the calibration, decay, the dose, repositioning and the
    biology's own variation from test to retest. The table's ``attrs["leaves_out"]`` says so.
    """
    threshold = number("threshold", threshold, least=0)
    level = Threshold.of(mtv_threshold)
    if figure not in FIGURES:
        raise InputError(f"There is no figure {figure!r}. Choose from {', '.join(FIGURES)}.")
    results = opened(a), opened(b)
    ours, others = _comparable(*results)
    titles = others.names | ours.names | ({} if names is None else names_for(ours, names))
    joined = _groups_of_both(*(groups_for(labels, titles, groups) for labels in (ours, others)))
    first, second = both = [Regions(result, titles, joined, level) for result in results]
    chosen = [run.reference(reference) for run in both]
    is_relative, has_threshold = bool(chosen[0].any()), figure in ("mtv", "tlg")
    _require_figure(figure, first, second, is_relative)
    path = None if out is None else destination(out, folder=False)

    if not has_threshold and level != Threshold.of(USUAL_THRESHOLD):
        _warn(
            f"The metabolic volume's threshold has no effect on the {figure}. Compare mtv or tlg."
        )
    theirs = others.names
    if differing := [k for k, name in ours.names.items() if theirs.get(k, name) != name]:
        _warn(
            f"The runs give different names to these labels: {listing(differing)}. They are "
            "compared by number, so check that each is the same structure in both."
        )
    if threshold > 1:
        _warn(f"A threshold of {threshold:g} is a change of {threshold:.0%}. For 30%, give 0.3.")
    if results[0].scan.has_counts_of(results[1].scan):
        _warn("Both runs are of the same counts, but the intervals take them as independent scans.")
    shared = [key for key in first.measured if key in second.measured]
    draws, verdicts = [], []
    for run, its_reference in zip(both, chosen, strict=True):
        values = run.draws([figure], its_reference)[figure]
        draws.append(values[:, :, [run.measured.index(key) for key in shared]])
        verdicts.append(judged(run, run.draws(["mean"]) | {"compared": values}, {}))
        warn_of_convergence(run, verdicts[-1]["converged"], run=str(run.result.folder))
    if has_threshold:
        warn_of_threshold(first, np.append(*draws))
    table = pd.DataFrame(change_statistics(draws[0], draws[1], threshold), shared)
    table = table.reindex(first.listed).assign(threshold=threshold)
    table["warning"] = list(map(_joined, verdicts[0]["warning"], verdicts[1]["warning"]))
    table = with_names(table, first).assign(
        unit=first.unit(figure, "ratio to the reference" if is_relative else None),
        figure=figure,
        converged=verdicts[0]["converged"] & verdicts[1]["converged"],
    )
    if has_threshold:
        table["mtv_threshold"] = level.words(first.unit("mean"))
    table = with_labels(table, first)
    table.attrs["leaves_out"] = left_out_of_a_change(is_relative)
    if path is not None:
        save_table(path, table)
    return table


def _comparable(a: Result, b: Result) -> tuple[Labels, Labels]:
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
    first, second = a.labels, b.labels
    assert first is not None and second is not None
    for result, ours, theirs in ((a, first, second), (b, second, first)):
        if only := np.setdiff1d(ours.listed, theirs.listed).tolist():
            raise InputError(
                f"The runs' labels differ: only {result.folder} has {listing(only)}. "
                "Give both runs the same structures, with the same numbers."
            )
    if not np.isin(first.present, second.present).any():
        raise InputError(
            "No label lies within both runs' grids. Check that the labels overlay them."
        )
    return first, second


def _groups_of_both(a: dict[str, list[int]], b: dict[str, list[int]]) -> dict[str, list[int]]:
    for name in a:
        if b.get(name, a[name]) != a[name]:
            raise InputError(
                f"The group {name!r} has the labels {listing(a[name])} in A, but "
                f"{listing(b[name])} in B. Give the one that you mean among the groups to compare."
            )
    return a | b


def _require_figure(figure: str, a: Regions, b: Regions, is_relative: bool) -> None:
    if figure not in a.figures:
        raise InputError("The peak needs lengths in mm, and these are in pixels. Compare the max.")
    if is_relative and figure in ("volume", "mtv"):
        raise InputError(f"The {figure} is no activity, so it takes no reference. Leave that out.")
    if figure not in ("mean", "max") and a.unit("volume") != b.unit("volume"):
        raise InputError(
            f"One run is a plane and the other a volume, so the {figure} means different things "
            "in them. Compare the mean or the max."
        )


def _joined(first: str, second: str) -> str:
    if first == second:
        return first
    return " ".join(f"In {run}: {words}" for run, words in (("A", first), ("B", second)) if words)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
