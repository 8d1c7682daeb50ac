"""FreeSurfer's images: ``.mgz`` and ``.mgh``."""

from pathlib import Path

import numpy as np

from torchpet.errors.limits import check_size
from torchpet.grid.image import Image
from torchpet.io.files import parsing
from torchpet.io.images.formats import unzipped


def read_mgh(path: Path) -> Image:
    """Read the values as ``([volume,] plane, row, column)``, in the file's own directions."""
    import nibabel as nib

    with parsing(path, "a FreeSurfer image"), unzipped(path) as stream:
        file = nib.MGHImage.from_file_map({"image": nib.FileHolder(fileobj=stream)}, mmap=False)
        check_size("the image", file.shape)
        return Image(np.asarray(file.dataobj).T, np.array(file.affine))
