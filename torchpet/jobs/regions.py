"""Uptake in labelled regions, with its uncertainty."""

import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchpet.errors import InputError
from torchpet.grid.labels import Labels
from torchpet.io.images.fine import read_fine_labels
from torchpet.io.images.reading import read_pixel_labels
from torchpet.io.runs import Result, opened
from torchpet.jobs.inputs import destination, names_for, on_grid, warn_if_unconverged
from torchpet.jobs.region_table import Regions, save_table
from torchpet.reporting.advice import how_to_know_labels


def regions(
    run: Result | str | os.PathLike[str],
    labels: str | os.PathLike[str] | ArrayLike | None = None,
    *,
    reference: int | Sequence[int] | None = None,
    names: str | os.PathLike[str] | Mapping[int, str] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """The posterior of the mean, the total and the peak of each labelled region; 0 is no region.

    A run that knew its labels (``Anatomy``) needs no ``labels``, and its means and totals are the
    structures' own. With any other labels they are those of the image's pixels, which partial
    volume biases: a warning says so, and the table's ``attrs["partial_volume"]`` is true.

    ``reference`` is a label, or several taken as one region, and adds the ratio of each mean to
    its mean (SUVR). ``names`` is a FreeSurfer look-up table, a BIDS ``dseg.tsv`` or a mapping.
    The table has a row a label, and goes to ``out`` as CSV if that is given.
    """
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
    found = Regions(result, others)
    chosen = found.reference(reference)
    titles = found.labels.names | ({} if names is None else names_for(found.labels, names))
    path = None if out is None else destination(out, folder=False)

    bias = ""
    if others is not None:
        bias = (
            "The run did not know these labels, so partial volume biases the figures beyond their "
            f"intervals. To be free of it, {how_to_know_labels(result, labels)}"
        )
    warn_if_unconverged(result, also=bias)
    table = found.table(chosen, titles)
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
