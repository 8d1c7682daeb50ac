"""PNG pictures: grey values, or a palette's indices as labels."""

import warnings
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, InputWarning
from torchpet.errors.limits import check_size
from torchpet.grid.image import Image
from torchpet.io.files import parsing


def read_png(path: Path, *, labels: bool) -> Image:
    import PIL.Image

    with parsing(path, "a PNG picture"), PIL.Image.open(path, formats=["PNG"]) as picture:
        check_size("the picture", picture.size)
        stored = np.array(picture)
        if picture.mode not in ("RGB", "RGBA", "P", "LA"):
            return Image(stored)
        channels = np.array(picture.convert("RGBA"))
    greys = np.where(channels[..., 3] > 0, channels[..., 0], 0)
    in_colour = np.ptp(channels[..., :3], axis=-1).any()
    if labels and stored.ndim == 2:
        if in_colour or len(np.unique(greys)) < len(np.unique(stored)):
            return Image(stored)
        if not np.array_equal(greys, stored):
            message = f"{path} has a palette of greys. Its labels are the greys, not the indices."
            warnings.warn(message, InputWarning, stacklevel=2)
    if in_colour and labels:
        raise InputError(
            "it is in colour with no palette, so its regions have no numbers. "
            "Save it as an indexed PNG, or save the labels as .npy or NIfTI."
        )
    if in_colour:
        raise InputError("it is in colour, which does not give values. Save it in grey.")
    return Image(greys)
