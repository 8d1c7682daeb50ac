"""The anatomy as a part of a run. It is optional: a run without it has no trace of it."""

import warnings
from dataclasses import replace

from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.grid.labels import Labels
from torchpet.io.images.fine import read_fine_labels
from torchpet.jobs.groups import groups_for
from torchpet.jobs.inputs import listing, names_for
from torchpet.model.anatomy import Anatomy


def anatomy_part(anatomy: Anatomy | None) -> dict[str, Anatomy]:
    """What to add to a run's parts: nothing, unless it has labels or an image."""
    if anatomy is None:
        return {}
    if not isinstance(anatomy, Anatomy):
        raise InputError(
            f"anatomy must be an instance of torchpet.Anatomy; got {type(anatomy).__name__}. "
            "Give Anatomy(labels=...) or Anatomy(image=...)."
        )
    return {"anatomy": anatomy} if anatomy.is_used else {}


def labels_of(anatomy: Anatomy | None, grid: Grid) -> Labels | None:
    """Read its labels, with their names and groups, if it has any."""
    if anatomy is None or anatomy.label_image is None:
        return None
    labels, names = (
        read_fine_labels(anatomy.label_image.source, grid),
        anatomy.settings.get("names"),
    )
    titles = labels.names | ({} if names is None else names_for(labels, names))
    groups = groups_for(labels, titles, anatomy.settings.get("groups"))
    return replace(labels, names=titles, groups=groups)


def warn_of_labels_outside(labels: Labels | None) -> None:
    outside = [] if labels is None else [k for k, share in labels.outside.items() if share == 1]
    if outside:
        message = f"These labels lie outside the grid, and get no figures: {listing(outside)}."
        warnings.warn(message, InputWarning, stacklevel=2)
