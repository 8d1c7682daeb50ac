"""A CT as a mu-map: its voltage, its padding, and the faults that would bias the activity."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpet.errors import InputError, number
from torchpet.grid.grid import Grid
from torchpet.grid.image import Image
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.hounsfield import AIR, LEAST_KVP, MOST_KVP, mu_of_hounsfield

# In HU. Fat is near -100, the densest bone near 2000, and 12 bits end at 3071.
_PADDING, _TISSUE, _METAL = -1200, -300, 3000
_LEAST_PADDING = 0.002  # of a plane: so large a patch of one value is no chance
_LEAST_METAL = 50  # mm³
_LEAST_CUT = 40  # mm of a plane's edge, which is more than the shell of a bed has
_LEAST_SECTION = 2000  # mm² of tissue in an end plane


def checked_kvp(name: str, kvp: object) -> float:
    return number(f"{name} (the CT's voltage, in kV)", kvp, least=LEAST_KVP, most=MOST_KVP)


def looks_like_hounsfield(image: Image) -> bool:
    """Whether it has anything like air. No mu-map is so far below 0, in any unit."""
    return bool((image.values < _TISSUE).any())


class CT:
    """A file in Hounsfield units. ``kvp`` replaces the voltage in its header."""

    def __init__(self, path: str | Path, image: Image, kvp: float | None) -> None:
        values = image.volume
        if not looks_like_hounsfield(image):
            raise InputError(
                f"it has no air, which is -1000 in Hounsfield units: its values run from "
                f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}. Check data.mu_unit, and that "
                "the CT's intercept, often -1024, was applied."
            )
        if not (values > _TISSUE).any():
            raise InputError("it has no tissue, which is near 0 in Hounsfield units.")
        if kvp is None and image.kvp is None:
            raise InputError(
                "it does not give one voltage, on which the attenuation of bone depends. "
                "Set data.kvp to the CT's, such as 120."
            )
        self._kvp = kvp or checked_kvp("its KVP, which data.kvp replaces,", image.kvp)
        self._path, self._hounsfield = path, values.astype(np.float32)
        if sum(map(_mark_padding, self._hounsfield)):
            warn_and_note(
                f"{path} has patches of exactly 0 HU, or of one very high value, in its corners. "
                "They are taken as padding, and so as air."
            )
        mu = np.stack([mu_of_hounsfield(plane, self._kvp) for plane in self._hounsfield])
        #: μ per mm, on the CT's own voxels. The conversion is not linear, so it comes first.
        self.mu = replace(image, values=mu.reshape(image.values.shape), unit="1/mm")

    def warn_of_faults(self, affine: np.ndarray | None, grid: Grid) -> None:
        """Of those within the planes of the ``grid``, in whose world the CT has this ``affine``."""
        affine = grid.affine if affine is None else affine
        count, rows, columns = self._hounsfield.shape
        steps = np.linalg.solve(grid.affine, affine)[2]  # from the CT's indices to the grid's plane
        places = steps[2] * np.arange(count) + steps @ [(columns - 1) / 2, (rows - 1) / 2, 0, 1]
        middle, reach = ((1, *grid.shape)[-3] - 1) / 2, abs(steps[2]) / 2
        seen = [
            self._hounsfield[k] for k in np.flatnonzero(abs(places - middle) < middle + 0.5 + reach)
        ]
        width, height, depth = np.linalg.norm(affine[:3, :3], axis=0)

        metal = sum(np.count_nonzero(plane >= _METAL) for plane in seen) * width * height * depth
        if metal >= _LEAST_METAL:
            warn_and_note(
                f"{self._path} has {metal / 1000:.2g} mL above {_METAL} HU, which is probably "
                "metal. It is taken for dense bone, so the activity near it and along its streaks "
                "may be wrong by more than the intervals allow."
            )
        cut = sum(_at_the_edge(plane) * max(width, height) >= _LEAST_CUT for plane in seen)
        if cut:
            warn_and_note(
                f"{self._path} cuts off the body: tissue reaches the edge of its field of view in "
                f"{cut} of {len(seen)} slices. The activity there will be too low. Reconstruct the "
                "CT with an extended field of view."
            )
        for end, short in (
            (places.argmin(), places.min() - reach),
            (places.argmax(), 2 * middle - places.max() - reach),
        ):
            section = np.count_nonzero(self._hounsfield[end] > _TISSUE) * width * height
            if short > 0.5 and section >= _LEAST_SECTION:
                warn_and_note(
                    f"{self._path} cuts off the body along the axis: it ends "
                    f"{(short + 0.5) * grid.plane_spacing:.0f} mm before the grid does. The "
                    "activity at that end will be too low. Give a CT that covers the whole scan."
                )


def _mark_padding(plane: np.ndarray) -> int:
    """Set padding that is not below air to that, and count it.

    Programs that resample a CT fill its corners with 0, which would pass for water.
    """
    from scipy.ndimage import label

    marked = 0
    for corner in ((0, 0), (0, -1), (-1, 0), (-1, -1)):
        if plane[corner] == 0 or plane[corner] > _METAL:
            patches = label(plane == plane[corner])[0]
            patch = patches == patches[corner]
            if patch.sum() > max(_LEAST_PADDING * plane.size, 4):
                plane[patch], marked = 2 * AIR, marked + int(patch.sum())
    return marked


def _at_the_edge(plane: np.ndarray) -> int:
    """The pixels of tissue that border on the end of the CT's field of view.

    That is the image's border, any padding, and the inscribed circle if there is only air beyond.
    """
    from scipy.ndimage import binary_dilation

    tissue, beyond = plane > _TISSUE, ~(plane > _PADDING)
    y, x = (np.arange(n) - (n - 1) / 2 for n in plane.shape)
    distance = np.hypot(y[:, None], x) - max(plane.shape) / 2
    if not tissue[distance > 1].any():
        beyond |= distance > -0.5
    return int(np.count_nonzero(tissue & ~beyond & binary_dilation(beyond, border_value=1)))
