"""What the jobs that question a finished run have in common."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.grid.labels import Labels
from torchpet.io.images import read_on_grid
from torchpet.io.label_names import read_names
from torchpet.io.runs.result import Result
from torchpet.reporting.verdict import UNCONVERGED


def on_grid(
    source: str | os.PathLike[str] | ArrayLike, grid: Grid, *, labels: bool = False
) -> np.ndarray:
    """An image, from a file or an array, as finite numbers on the run's grid."""
    if isinstance(source, str | os.PathLike):
        name, values = str(source), read_on_grid(Path(source), grid, labels=labels)
    else:
        name, values = "The label image" if labels else "The image", np.asarray(source)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{name} has values that are not finite numbers. Set them to 0.")
    if values.shape != grid.shape:
        raise InputError(
            f"{name} has shape {values.shape}, but the run's grid is {grid.shape}. "
            "Resample it, or give a file whose header places it."
        )
    if labels and np.any(values != np.round(values)):
        raise InputError(f"{name} has fractions. Give each region a whole number, and 0 elsewhere.")
    return values.astype(np.int64 if labels else np.float64)


def names_for(labels: Labels, source: str | os.PathLike[str] | Mapping[int, str]) -> dict[int, str]:
    """The names that a look-up table has for these labels."""
    table = read_names(source)
    names = {label: table[label] for label in labels.listed.tolist() if label in table}
    if not names:
        given = "The mapping of names" if isinstance(source, Mapping) else source
        raise InputError(
            f"{given} names none of the labels, of which the first is {labels.listed[0]}. "
            "Give the table that belongs to them."
        )
    return names


def listing(labels: Sequence[int | str]) -> str:
    return ", ".join(map(str, labels[:20])) + (", ..." if len(labels) > 20 else "")


def destination(out: str | os.PathLike[str], *, folder: bool) -> Path:
    """A path that can be written as a folder, or as a file. Nothing is made yet."""
    path = Path(out).expanduser().absolute()
    existing = next(place for place in (path, *path.parents) if os.path.exists(place))
    if existing.is_dir() != (folder or existing != path):
        kind = "a folder" if existing.is_dir() else "a file"
        raise InputError(f"Cannot write {out}: {existing} is {kind}. Choose another path.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write {out}: {existing} is read-only. Choose another path.")
    return path


def warn_if_unconverged(result: Result, also: str = "") -> str:
    """Warn the caller, and return the words for the outputs. A converged run gives none.

    ``also`` is said in any case, in the same warning.
    """
    words = "" if result.converged else f"{UNCONVERGED} Lengthen it with `torchpet resume`."
    if words or also:
        warnings.warn(f"{words} {also}".strip(), InputWarning, stacklevel=3)
    return "" if result.converged else UNCONVERGED
