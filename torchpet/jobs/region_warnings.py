"""What to beware of in each region: its own convergence, its place, and its counts."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchpet.analysis.diagnostics import marginals
from torchpet.analysis.maps import RHAT_LIMIT, typical_activity
from torchpet.analysis.regions import falls_short, is_constant
from torchpet.errors import InputWarning
from torchpet.jobs.region_draws import Regions

_FEW_COUNTS = 10  # which alone would leave an sd of a third, even with nothing around them
_UNCONVERGED = "NOT CONVERGED: this region's draws are not reliable yet, nor are these numbers."
_ONLY_THE_RUN = "Its mean has converged, but the run as a whole has not."
_LENGTHEN = "Lengthen the run with `torchpet resume`."


def judged(
    regions: Regions, main: Mapping[str, np.ndarray], further: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """The ``warning`` of each listed region, and whether it has ``converged``.

    The draws of the ``main`` figures decide that. Any ``further`` that fall short are named.
    """
    found: dict[int | str, list[str]] = {key: [] for key in regions.listed}

    def add(which: np.ndarray, words: str) -> None:
        for row in np.flatnonzero(which):
            found[regions.measured[row]].append(words)

    result, labels = regions.result, regions.labels
    failed = np.any([_falls_short(regions, *figure) for figure in main.items()], axis=0)
    add(failed, _UNCONVERGED)
    add(~failed & (not result.converged), _ONLY_THE_RUN)
    short = {name: _falls_short(regions, name, values) for name, values in further.items()}
    for row in np.flatnonzero(~failed):
        if names := [name for name in short if short[name][row]]:
            found[regions.measured[row]].append(f"These need more draws: {', '.join(names)}.")

    add(_meets(regions, result.maps["prior_only"]), "No line crosses some of its pixels.")
    add(_meets(regions, ~result.support), "Some of its pixels are taken for air, and count as 0.")
    for label, share in labels.outside.items():
        cut = f"The grid's edge cuts it: the figures leave out {max(share, 0.01):.0%} of it."
        found[label].append(cut if share < 1 else "It lies outside the grid.")
    for name, members in regions.groups.items():
        if name not in regions.measured:
            found[name].append("It lies outside the grid.")
        elif labels.outside.keys() & members:
            found[name].append("The figures leave out a part of it that lies outside the grid.")
    if regions.are_known:
        touching = np.isin(labels.present, np.setdiff1d(_at_the_edge(regions), [*labels.outside]))
        add(regions.members @ touching, "It reaches the grid's edge, which may cut it.")
        add(_vague(regions), "The counts say little of it: its interval is mostly the prior's.")
    passed = dict(zip(regions.measured, (~failed).tolist(), strict=True))
    columns = {
        "warning": [" ".join(words) for words in found.values()],
        "converged": [passed.get(key, False) for key in found],
    }
    return pd.DataFrame(columns, regions.listed)


def warn_of_convergence(
    regions: Regions, converged: pd.Series, also: str = "", run: str = "the run"
) -> None:
    """Tell the caller what a table's rows say. ``also`` is said in any case, in one warning."""
    result, words = regions.result, ""
    if failed := len(regions.measured) - converged.sum():
        words = (
            f"NOT CONVERGED: {failed} of the {len(regions.measured)} regions of {run} "
            f"lack an ESS of {result.summary['target_ess']:g} or an R-hat of at most {RHAT_LIMIT}, "
            f"so their numbers are not reliable yet. {_LENGTHEN}"
        )
    elif not result.converged:
        words = (
            f"NOT CONVERGED is the verdict on {run} as a whole, but the regions' own means have "
            f"converged. Their numbers may still move a little. {_LENGTHEN}"
        )
    if words or also:
        warnings.warn(f"{words} {also}".strip(), InputWarning, stacklevel=3)


def _falls_short(regions: Regions, name: str, values: np.ndarray) -> np.ndarray:
    """A constant, such as an exact outline's volume, needs no draws. A constant mean is stuck."""
    result = regions.result
    kept = values.shape[1] / result._stored.shape[1]
    short = falls_short(values, result.summary["target_ess"] * kept)
    if name != "mean":
        return short & ~is_constant(values)
    return short & (regions.are_known | _meets(regions, result.support))  # air is 0 by definition


def _meets(regions: Regions, pixels: np.ndarray) -> np.ndarray:
    return regions.fractions @ pixels.ravel() > 0


def _at_the_edge(regions: Regions) -> np.ndarray:
    axes = [axis for axis, n in enumerate(regions.result.scan.grid.shape) if n > 1]
    faces = [regions.labels.values.take([0, -1], axis).ravel() for axis in axes]
    return np.concatenate([np.zeros(1, int), *faces])


def _vague(regions: Regions) -> np.ndarray:
    """Regions too small to give counts, or whose interval is wider than their activity.

    A cold region is judged at the object's typical activity: few counts do say that it is cold.
    """
    result, found = regions.result, marginals(regions.draws(["mean"])["mean"])
    activity = np.maximum(found["mean"], typical_activity(result.mean))
    total = result.scan.total_trues()
    few = total * activity * regions.sizes < _FEW_COUNTS * result.mean.sum(dtype=float)
    return few | (found["hpdi_high"] - found["hpdi_low"] > activity)
