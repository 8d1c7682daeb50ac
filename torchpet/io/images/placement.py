"""Images whose place depends on the scan, since STIR keeps them in the scanner's frame."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpet.errors import InputWarning
from torchpet.grid.grid import Grid
from torchpet.grid.image import Image

_SAME = 0.01  # mm


def placed(path: str | Path, image: Image, grid: Grid, *, bare: bool = False) -> Image:
    """The image in the world of the scan with this grid. Placing it again changes nothing.

    A ``bare`` scan says nothing of the world, even if picking planes gave its grid a placement.
    """
    bare = bare or grid.placement is None
    affine, axes = image.affine, _scanner_axes(grid)
    if affine is not None and image.scanner_axes is not None and axes is not None:
        if image.position_is_stated and (axes != image.scanner_axes).any():
            _warn(
                f"{path} and the scan differ in 'patient orientation' or 'patient rotation'. As in "
                "STIR, it is taken to lie in the scanner as the scan does. Correct the header."
            )
        affine = np.diag([*(axes * image.scanner_axes), 1]) @ affine
    elif image.scanner_axes is not None and bare:
        if not image.position_is_stated and not np.array_equal(image.volume, image.volume[::-1]):
            _warn(
                f"{path} states no patient position, so its planes run from the head to the feet, "
                "against the scan's. If they are in the scan's order, give its values as .npy."
            )
    elif affine is not None and image.origin_in_doubt:
        if axes is not None or bare:
            affine = _from_the_centre(path, affine, image.volume.shape, grid, axes)
    return replace(image, affine=affine, scanner_axes=None, origin_in_doubt=False)


def _scanner_axes(grid: Grid) -> np.ndarray | None:
    """The signs that take STIR's x, y and z to the world, if the grid lies in such a frame.

    Such a grid runs along those axes, which are left-handed in the world for every position of
    the patient, and has the scanner's axis through its centre. Grids from images are right-handed.
    """
    steps = np.diag(grid.affine)[:3]
    aligned = np.allclose(grid.affine[:3, :3], np.diag(steps))
    centred = np.abs(_ends(grid.affine, grid.shape).mean(axis=0)[:2]).max() < _SAME
    return np.sign(steps) if aligned and centred and steps.prod() < 0 else None


def _ends(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The centres of the first and the last voxel."""
    last = np.array((*shape[::-1], 1)[:3]) - 1
    return np.array([affine[:3, 3], affine[:3] @ [*last, 1]])


def _from_the_centre(
    path: str | Path,
    affine: np.ndarray,
    shape: tuple[int, ...],
    grid: Grid,
    axes: np.ndarray | None,
) -> np.ndarray:
    """STIR's NIfTI files have z = 0 at their first plane, and its scans here at their middle."""
    ends, steps = _ends(affine, shape), np.diag(affine)[:3]
    middle, own = ends.mean(axis=0), _ends(grid.affine, grid.shape)
    if (
        shape[0] == 1
        or not np.allclose(affine[:3, :3], np.diag(steps), atol=1e-4)
        or np.abs(ends[:, 2]).min() > _SAME
        or (np.abs(middle[:2]) > np.abs(steps[:2])).any()
        or abs(middle[2] - own[:, 2].mean()) < _SAME  # it was made for these planes of the scan
    ):
        return affine
    fact = (
        f"{path} has an end plane at z = 0, as STIR writes NIfTI, but the scan's middle is there."
    )
    if axes is None or middle[2] * axes[2] < 0:
        _warn(f"{fact} It may lie {abs(middle[2]):.4g} mm off. Check it, or give STIR's .hv file.")
        return affine
    _warn(
        f"{fact} It was moved by {abs(middle[2]):.4g} mm, to the scanner's centre. If it was "
        "rightly placed, shift its origin by 0.1 mm along z to keep it there."
    )
    moved = affine.copy()
    moved[2, 3] -= middle[2]
    return moved


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
