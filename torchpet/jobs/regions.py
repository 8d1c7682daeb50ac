"""Uptake in labelled regions, with its uncertainty."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchpet.analysis.lesions import USUAL_THRESHOLD, Threshold
from torchpet.errors import InputError
from torchpet.grid.labels import Labels
from torchpet.io.images.fine import read_fine_labels
from torchpet.io.images.reading import read_pixel_labels
from torchpet.io.runs import Result, opened
from torchpet.jobs.groups import groups_for
from torchpet.jobs.inputs import destination, names_for, on_grid
from torchpet.jobs.region_draws import Regions
from torchpet.jobs.region_table import region_table, save_table
from torchpet.jobs.region_warnings import warn_of_convergence
from torchpet.reporting.advice import how_to_know_labels


def regions(
    run: Result | str | os.PathLike[str],
    labels: str | os.PathLike[str] | ArrayLike | None = None,
    *,
    reference: int | str | Sequence[int | str] | None = None,
    names: str | os.PathLike[str] | Mapping[int, str] | None = None,
    out: str | os.PathLike[str] | None = None,
    groups: str | os.PathLike[str] | Sequence[str] | Mapping[str, Any] | None = None,
    mtv_threshold: float | str = USUAL_THRESHOLD,
) -> pd.DataFrame:
    """The posterior of each labelled region's uptake and size; 0 is no region.

    The figures are the ``mean``, ``total``, ``peak``, ``max``, ``volume``, metabolic tumour volume
    (``mtv``) and total lesion glycolysis (``tlg``). The last two are of the part that reaches
    ``mtv_threshold``: an activity, or a percentage of the region's maximum in each draw.

    A run that knew its labels (``Anatomy``) needs no ``labels``, and its means and totals are the
    structures' own. With any other labels they are those of the image's pixels, which partial
    volume biases: a warning says so, and the table's ``attrs["partial_volume"]`` is true.

    ``groups`` adds composite regions: a mapping of names to labels, text as ``name=8,47``, or a
    file with a row for each. ``reference`` is a label or a group, or several taken as one region,
    and adds the ratio of each mean to its mean (SUVR). Both take labels by number or by name.
    ``names`` is a FreeSurfer look-up table, a BIDS ``dseg.tsv`` or a mapping. The table has a row
    for each label and each group, and goes to ``out`` as CSV if that is given.
    """
    threshold = Threshold.of(mtv_threshold)
    result = opened(run)
    if labels is None and result.labels is None:
        raise InputError(
            f"{result.folder} knew no labels, so give a label image. For figures that are free of "
            f"partial volume, {how_to_know_labels(result)}"
        )
    others = None
    if labels is not None and not _are_its_own(result, labels):
        if isinstance(labels, str | os.PathLike):
            others = read_pixel_labels(os.fspath(labels), result.scan.grid)
        else:
            others = Labels(on_grid(labels, result.scan.grid, labels=True))
        if not len(others.present):
            raise InputError(
                "The labels mark no pixel of the run's grid. Check that they overlay it."
            )
    used = others or result.labels
    assert used is not None
    titles = used.names | ({} if names is None else names_for(used, names))
    found = Regions(result, titles, groups_for(used, titles, groups), threshold, others)
    chosen = found.reference(reference)
    path = None if out is None else destination(out, folder=False)

    bias = ""
    if others is not None:
        bias = (
            "The run did not know these labels, so partial volume biases the figures beyond their "
            f"intervals. To be free of it, {how_to_know_labels(result, labels)}"
        )
    table = region_table(found, chosen)
    warn_of_convergence(found, table["converged"], also=bias)
    table.attrs["partial_volume"] = others is not None
    if path is not None:
        save_table(path, table)
    return table


def _are_its_own(result: Result, labels: str | os.PathLike[str] | ArrayLike) -> bool:
    if result.labels is None:
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run gave them, or the next reading will
            given = read_fine_labels(labels, result.scan.grid)
    except InputError:  # reading them as other labels says what is wrong, if anything is
        return False
    return np.array_equal(given.values, result.labels.values)
