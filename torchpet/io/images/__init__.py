"""Images from files and to files."""

from torchpet.io.images.nifti import write_nifti
from torchpet.io.images.placement import placed
from torchpet.io.images.reading import on_grid, read_image, read_on_grid

__all__ = ["on_grid", "placed", "read_image", "read_on_grid", "write_nifti"]
