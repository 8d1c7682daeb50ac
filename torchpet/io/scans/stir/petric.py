"""A folder of the PETRIC challenge: prompts ~ Poisson(mult_factors (A x + additive_term))."""

from dataclasses import replace
from pathlib import Path

from torchpet.io.files import existing, naming
from torchpet.io.scans.options import Kind, Options
from torchpet.io.scans.stir.grids import default_grid, grid_of_image
from torchpet.io.scans.stir.oblique import read_in_3d
from torchpet.io.scans.stir.projection_data import ProjectionData
from torchpet.scan import Scan

_PER_MM = (
    "There is no OSEM_image.hv to give STIR's voxel size. Multiply the activity by that size "
    "along x, in mm, to compare it with STIR's."
)


def is_petric(path: Path, options: Options) -> bool:
    return (path / "prompts.hs").is_file()


def read_petric(folder: Path, options: Options) -> Scan:
    options.require_usable(Kind.PETRIC)
    options = replace(
        options,
        factors=existing(folder / "mult_factors.hs"),
        additive=existing(folder / "additive_term.hs"),
    )
    with naming(folder / "prompts.hs"):
        data = ProjectionData(folder / "prompts.hs", options.bin_size)
    if not (image := folder / "OSEM_image.hv").exists():
        scan = read_in_3d(data, default_grid(data), options)
        return scan.with_bins(notes=(*scan.notes, _PER_MM))
    with naming(image):
        grid = grid_of_image(image, data)
    options.calibration /= grid.pixel_size  # STIR's line integrals are in voxels along x
    return read_in_3d(data, grid, options)
