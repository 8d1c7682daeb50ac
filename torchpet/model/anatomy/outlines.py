"""Labelled structures, each with a sampled level, within outlines that may be shifted."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.kernels.differences import screened_laplacian
from torchpet.kernels.separable import blur
from torchpet.kernels.shares import Shares
from torchpet.model.anatomy.first_levels import filled_in, fitted_levels, fitted_outside
from torchpet.model.anatomy.levels import LOG_SD, Levels
from torchpet.model.anatomy.shifts import MOST_MODES, IncompressibleShifts, Shifts
from torchpet.model.anatomy.softness import Softness, may_be_soft
from torchpet.model.component import cast
from torchpet.model.data_term import DataTerm
from torchpet.model.unknowns import Unknown

_REACH = 3.5  # times the error: a larger shift of a pixel has a chance of 1 in 2000
_NO_OUTSIDE = 0.05  # of the grid: if the labels leave less, the largest is taken for background
_MISSED = 0.02  # of the object's usual activity: labels that all have less lie beside it
# The background's fraction, blurred by so many pixels and raised to this power, is near 1 only
# clear of the structures' spill in a rough image.
_SPILL, _CLEAR = 2.0, 16
_UNSEEN_SHIFT = 4.0  # the information of a mode that should not have been left out
_GRID_ERROR = 0.1  # the relative sd of the correction for partial volume within the pixels
_UNSHIFTED = 1e-3  # the weight of the outlines as given, in a structure's figures


class Outlines(nn.Module):
    """The partial-volume fraction p₀ of the background, and m = Σ p_k · level_k over the rest.

    The background is what has no label. Cells are numbered from 0, which is the outside.
    """

    #: Whether their error is only one of registration, which changes no structure's size.
    keeps_volumes = False
    has_level: Tensor  # of each cell: 0 for the background, and 1 for the others

    def __init__(self, labels: np.ndarray, grid: Grid, error: float) -> None:
        super().__init__()
        names = np.unique(labels[labels != 0])
        self.grid, self.error, self.count = grid, error, len(names)
        cells = np.where(labels != 0, np.searchsorted(names, labels) + 1, 0).astype(np.int32)
        sizes, has_level = np.bincount(cells.ravel()), np.arange(1 + self.count) > 0
        if sizes[0] < _NO_OUTSIDE * cells.size:  # or all levels would trade freely with the field
            has_level[sizes.argmax()] = False
        self.register_buffer("has_level", torch.tensor(has_level[None] * 1.0), persistent=False)
        reach, others = [_REACH * error / h for h in grid.spacing], has_level[cells]
        self.shares = Shares(cells, grid.shape, reach)
        self._others = Shares(others.astype(np.int8), grid.shape, reach) if others.any() else None
        self.levels = Levels("levels", [(1, LOG_SD)], self.count)
        self.shifts: Shifts | None = None
        self.softness: Softness | None = None
        self.grid_error: Unknown | None = None

    def setup(self, data: DataTerm, field: Tensor, tissue: Tensor, typical: float) -> Tensor:
        """From a rough image over ``tissue``, the background's, continued under the structures."""
        cast(self, field.device, field.dtype)
        image = field * tissue
        means = self.shares.sums(image) / self.shares.sums(torch.ones_like(image))
        usual = float(image.sum() / image.sqrt().sum()) ** 2  # a hot spot hardly raises this
        if not means[0, 1:].max() > _MISSED * usual:
            raise InputError(
                "The labels miss the object: there is next to no activity under any of them. "
                "Check that they are registered to the scan, and in its orientation."
            )
        background = self._background(None, field)
        levels = means.nan_to_num(0) * self.has_level / tissue.mean()
        clear = blur(background, [_SPILL] * len(self.grid.shape)) ** _CLEAR
        field = fitted_outside(
            data, self.shares, background, tissue, filled_in(field, clear), levels
        )
        return filled_in(field, clear).lerp(field, (2 * background - 1).clamp_min(0))

    def begin(self, data: DataTerm, field: Tensor, texture: Tensor, width: float | None) -> None:
        """Fit the first levels, and choose the shifts. Both images hold any tissue's factor.

        With the ``width`` of a soft outline, the structures get their hierarchical priors.
        """
        paint, sums, background = self.shares.paint, self.shares.sums, self._background(None, field)
        levels = fitted_levels(
            data,
            lambda x: background * field + texture * paint(x * self.has_level),
            lambda x: sums(texture * x) * self.has_level,
            torch.ones_like(self.has_level),
        )
        if width and self.has_level.any():
            self.levels.pool(levels[self.has_level > 0])
            self.grid_error = Unknown("grid_error", 0.0, _GRID_ERROR)
            guesses = levels * self.has_level
            if len(cells := may_be_soft(guesses[0])):
                self.softness = Softness(self.shares, self.grid, width, guesses, cells)
        self.levels.begin_at(levels[:, 1:])
        if self.error:
            self._set_up_shifts(data, field, texture)

    def forward(self, is_soft: Tensor | None = None) -> list[Tensor]:
        """p₀ and m. ``is_soft`` has 1 for each candidate that is, and is None if none is."""
        sharp = self._painted(self.cell_levels(), self._shift())
        if self.softness is None or is_soft is None:
            return sharp
        soft = self.softness(is_soft)
        return [x.lerp(self.softness.blur(x), soft) for x in sharp]

    def cell_levels(self) -> Tensor:
        return torch.nn.functional.pad(self.levels.value, (1, 0)) * self.has_level

    def regions(
        self, field: Tensor, texture: Tensor, is_soft: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Each structure's own mean and total, free of partial volume.

        A sharp structure lies within its shifted outline. A soft one has no edge that the counts
        could find, so it is measured within its outline as given.
        """
        totals, sizes = self._within(self._shift(), field, texture, is_soft)
        if self.softness is not None and is_soft is not None and self.shifts is not None:
            given = self._within(None, field, texture, is_soft)
            soft = (is_soft @ self.softness.candidates)[1:]
            totals, sizes = totals.lerp(given[0], soft), sizes.lerp(given[1], soft)
        return {
            "region_mean": totals / sizes,
            "region_total": totals * math.prod(self.grid.spacing),
        }

    def _within(
        self, shift: Tensor | None, field: Tensor, texture: Tensor, is_soft: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The activity and the number of pixels within each outline."""

        def sums(image: Tensor) -> Tensor:
            # A tiny structure may be shifted off the grid, or between the pixels' boxes.
            return self.shares.sums(image, shift).lerp(self.shares.sums(image), _UNSHIFTED)[:, 1:]

        levels, sharp = self.cell_levels(), torch.ones_like(field)
        rest: Tensor | float = 0.0
        if self.softness is not None and is_soft is not None:
            # The sharp part of a pixel is known by structure, and the rest is smooth.
            sharp, own = 1 - self.softness(is_soft), self._painted(levels, shift)
            background, m = (x - sharp * y for x, y in zip(self(is_soft), own, strict=True))
            # Both that and the fractions are means over pixels, each a blur of 1/12 pixel².
            axes = [1 / 12] * len(self.grid.shape)
            rest = sums(screened_laplacian(background * field + m * texture, axes))
        totals = rest + levels[:, 1:] * sums(sharp * texture)
        if not self.has_level[:, 1:].all():
            totals = totals + (1 - self.has_level[:, 1:]) * sums(sharp * field)
        if self.grid_error is not None:
            background, m = self(is_soft)
            mixed = sums(background * field + m * texture)
            correction = torch.where((totals > 0) & (mixed > 0), totals / mixed, 1)
            totals = totals * correction ** self.grid_error.value[:, None]
        return totals, sums(torch.ones_like(field))

    def _painted(self, levels: Tensor, shift: Tensor | None) -> list[Tensor]:
        m = self.shares.paint(levels, shift)
        return [self._background(shift, m), m]

    def _background(self, shift: Tensor | None, like: Tensor) -> Tensor:
        if self._others is None:
            return torch.ones_like(like)
        return self._others.paint(like.new_tensor([[1, 0]]).repeat(len(like), 1), shift)

    def _shift(self) -> Tensor | None:
        return None if self.shifts is None else self.shifts()

    def _set_up_shifts(self, data: DataTerm, field: Tensor, texture: Tensor) -> None:
        def image(shift: Tensor | None) -> Tensor:
            levels = self.cell_levels().expand(1 if shift is None else len(shift), -1)
            background, m = self._painted(levels, shift)
            return background * field + m * texture

        axes = len(self.grid.shape)
        half = (
            torch.eye(axes).to(field).reshape(axes, axes, *[1] * axes) * torch.ones_like(field) / 2
        )
        jacobian, hessian = image(half) - image(-half), data.hessian(image(None))
        kind = IncompressibleShifts if self.keeps_volumes else Shifts
        self.shifts = cast(kind(self.grid, self.error), field.device, field.dtype)
        if self.shifts.choose(jacobian, hessian) > _UNSEEN_SHIFT:
            warnings.warn(
                f"The counts show more of the outlines' error than its {MOST_MODES} sampled modes "
                "can follow, so the intervals of small regions may be too narrow.",
                InputWarning,
                stacklevel=5,
            )


class ActivityFractions:
    """How much of each pixel's activity comes from each cell. The background is all in cell 0."""

    def __init__(self, outlines: Outlines, field: Tensor, texture: Tensor) -> None:
        self._shares, self._levels = outlines.shares, outlines.cell_levels()
        background, m = outlines._painted(self._levels, None)
        whole = (background * field + m * texture).clamp_min(1e-30)
        self._inside, self._outside = texture / whole, background * field / whole

    def sums(self, images: Tensor) -> Tensor:
        sums = self._shares.sums(images * self._inside) * self._levels
        sums[:, 0] = (images * self._outside).flatten(1).sum(1)
        return sums

    def paint(self, values: Tensor) -> Tensor:
        inside = self._shares.paint(values * self._levels) * self._inside
        return (inside + values[0] * self._outside)[0]
