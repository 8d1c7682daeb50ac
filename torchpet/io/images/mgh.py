"""FreeSurfer's images: ``.mgz`` and ``.mgh``."""

from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.errors.limits import check_size, show_shape
from torchpet.grid.image import Image
from torchpet.io.files import parsing


def read_mgh(path: Path) -> Image:
    """Read the values as ``(plane, row, column)``, in the file's own directions."""
    import nibabel as nib

    with parsing(path, "a FreeSurfer image"):
        file = nib.MGHImage.from_filename(path, mmap=False)
        if len(file.shape) > 3:
            raise InputError(
                f"it is {show_shape(file.shape)}, a series of volumes. Save one frame by itself."
            )
        check_size("the image", file.shape)
        return Image(np.asarray(file.dataobj).T, np.array(file.affine))
