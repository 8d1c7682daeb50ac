"""Labelled structures, each with a sampled level, within outlines that may be shifted."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.errors import InputError, InputWarning
from torchpet.grid import Grid
from torchpet.kernels.separable import blur
from torchpet.kernels.shares import Shares
from torchpet.model.anatomy.first_levels import filled_in, fitted_levels
from torchpet.model.anatomy.levels import Levels
from torchpet.model.anatomy.shifts import MOST_MODES, Shifts
from torchpet.model.component import cast
from torchpet.model.data_term import DataTerm
from torchpet.model.first_anatomy.outside import PLAIN, divided_outside
from torchpet.model.first_anatomy.unexplained import FirstFit
from torchpet.model.unknowns import Unknown

_REACH = 3.5  # times the error: a larger shift of a pixel has a chance of 1 in 2000
_LOG_SD = 1.5  # of a level: a twentieth to twenty times the field is within two sd
_RIM_LOG_SD = 0.5  # a spot's rim is only there to correct its core's size
# The median and the log sd of a level of the outside: far from the labels, near or among them, and
# in a patch. A wider prior would give a weakly seen level two modes, one of them at next to zero.
_FAR, _NEAR, _PATCH = (0.003, 1.5), (0.05, 1.0), (0.5, 1.0)
_FILLED = 0.14  # of the counts: a scalp gives less, and a body around its labelled organs more
_FILLED_BESIDE = 0.35  # the same, for an outside that is a few organs beside the labels
_MISSED = 0.02  # of the typical activity: labels that all have less lie beside the object
_UNSEEN_SHIFT = 4.0  # the information of a mode that should not have been left out
_UNSHIFTED = 1e-3  # the weight of the outlines as given, in a structure's figures
_HOT, _LESION_WIDTH = 1.5, 16  # a hot lesion: over this level, and within so many pixels a side
ROOT = 0.35  # of the field that it follows, which brings a body's variation down to a texture's
_CLEAR = 8  # a power of the blurred outside's share, which is near 1 only clear of any spill


def damped(field: Tensor, typical: float) -> Tensor:
    return typical * (field.clamp_min(1e-20) / typical) ** ROOT


class Outlines(nn.Module):
    """m = Σ share times level, over cells: the structures and the outside's parts, cut by spots.

    A cell's level is its ``owner``'s, times that of the spot that it lies in, if any.
    """

    owners: Tensor  # of each cell: the parts of the outside come first, and then the structures
    spots: Tensor  # of each cell, from 1; 0 for none
    damped: Tensor | None  # of each cell: whether it follows only a root of the field

    def __init__(self, labels: np.ndarray, grid: Grid, error: float) -> None:
        super().__init__()
        names = np.unique(labels[labels != 0])
        self.grid, self.error, self.count = grid, error, len(names)
        self._numbers = np.where(labels != 0, np.searchsorted(names, labels) + 1, 0).astype(
            np.int32
        )
        self.levels = Levels("levels", [(1, _LOG_SD)], self.count)
        self.outside: Unknown | None = None
        self.spot_levels: Unknown | None = None
        self.shifts: Shifts | None = None
        self.register_buffer("damped", None, persistent=False)

    @property
    def is_filled(self) -> bool:
        """Whether the outside is an object too. Its level is then 1, and the field describes it."""
        return self.outside is None

    def setup(self, data: DataTerm, field: Tensor, tissue: Tensor, typical: float) -> Tensor:
        """Choose the cells and their first levels. Returns a rough image of the field."""
        numbers, flat = self._numbers, typical * tissue
        del self._numbers
        self.typical = typical
        self._cut(numbers, np.zeros_like(numbers), field)
        means = self.shares.sums(field * tissue) / self.shares.sums(torch.ones_like(field))
        if not means[0, 1:].max() > _MISSED * typical:
            raise InputError(
                "The labels miss the object: there is next to no activity under any of them. "
                "Check that they are registered to the scan, and in its orientation."
            )
        levels = self._fitted(data, flat)
        fit = FirstFit(data, self.shares, self.grid, flat, levels, self.error)
        surrounded = fit.outside_surrounds()
        if fit.outside_share() > (_FILLED if surrounded else _FILLED_BESIDE):
            outside = self.shares.paint(torch.eye(1, levels.shape[1]).to(levels))
            field = filled_in(field, blur(outside, [1.0] * len(self.grid.shape)) ** _CLEAR)
            if not surrounded:  # what lies around the labels is then mostly air
                field = field.maximum(typical * (1 - outside))
        else:
            outside_parts = divided_outside(numbers > 0, fit.outside_patches(), self.grid)
            parts, spots = int(outside_parts.max()) + 1, fit.spots(numbers.shape) * (numbers > 0)
            self._cut(np.where(numbers > 0, numbers + parts - 1, outside_parts), spots, field)
            priors = [_FAR] + [_NEAR] * (PLAIN - 1) + [_PATCH] * parts
            self.outside = Levels("outside_levels", priors, parts)
            if count := int(spots.max()):
                self.spot_levels = Levels("spot_levels", [(1, _LOG_SD), (1, _RIM_LOG_SD)], count)
            field = torch.full_like(field, typical)
        cast(self, field.device, field.dtype)
        self._begin(data, field * tissue)
        if self.error:
            self._set_up_shifts(data, field * tissue)
        if self.is_filled:
            self._damp_hot_lesions(field)
        return field

    def forward(self) -> list[Tensor]:
        """What multiplies the field; and then, if any cells are damped, what multiplies theirs."""
        levels, shift = self._cell_levels(), self._shift()
        if self.damped is None:
            return [self.shares.paint(levels, shift)]
        return [self.shares.paint(levels * cells, shift) for cells in (~self.damped, self.damped)]

    def regions(self, field: Tensor, damped_field: Tensor) -> dict[str, Tensor]:
        """Each structure's own mean and total: its level times the field under its shares."""
        shift = self._shift()

        def sums(image: Tensor) -> Tensor:
            # A tiny structure may be shifted off the grid, or between the pixels' boxes.
            return self.shares.sums(image, shift).lerp(self.shares.sums(image), _UNSHIFTED)

        under = sums(field)
        if self.damped is not None:
            under = torch.where(self.damped, sums(damped_field), under)
        totals = self._by_owner(self._cell_levels() * under)[:, -self.count :]
        sizes = self._by_owner(sums(torch.ones_like(field)))[:, -self.count :]
        return {
            "region_mean": totals / sizes,
            "region_total": totals * math.prod(self.grid.spacing),
        }

    def _cut(self, owners: np.ndarray, spots: np.ndarray, like: Tensor) -> None:
        plain, cells, inside = int(owners.max()) + 1, owners.copy(), spots > 0
        pairs, numbers = np.unique(spots[inside] * plain + owners[inside], return_inverse=True)
        cells[inside] = plain + numbers
        all_pairs = torch.tensor([*range(plain), *pairs], dtype=torch.int64, device=like.device)
        self.register_buffer("owners", all_pairs % plain, persistent=False)
        self.register_buffer("spots", all_pairs // plain, persistent=False)
        reach = [_REACH * self.error / h for h in self.grid.spacing]
        self.shares = Shares(cells, self.grid.shape, reach)

    def _cell_levels(self) -> Tensor:
        inside = self.levels.value
        one = torch.ones_like(inside[:, :1])
        levels = torch.cat([one if self.outside is None else self.outside.value, inside], 1)
        if self.spot_levels is None:
            return levels
        return levels[:, self.owners] * torch.cat([one, self.spot_levels.value], 1)[:, self.spots]

    def _by_owner(self, cells: Tensor) -> Tensor:
        owners = int((self.spots == 0).sum())
        return cells.new_zeros(len(cells), owners).index_add(1, self.owners, cells)

    def _shift(self) -> Tensor | None:
        return None if self.shifts is None else self.shifts()

    def _fitted(self, data: DataTerm, under: Tensor) -> Tensor:
        """A level for each cell."""
        paint, sums = self.shares.paint, self.shares.sums
        flat = under.new_ones(1, len(self.owners))
        return fitted_levels(data, lambda x: under * paint(x), lambda x: sums(under * x), flat)

    def _begin(self, data: DataTerm, under: Tensor) -> None:
        cells = self._fitted(data, under)
        levels = cells[:, self.spots == 0]
        self.levels.begin_at(levels[:, -self.count :])
        if self.outside is not None:
            self.outside.begin_at(levels[:, : -self.count])
        if self.spot_levels is not None:
            sizes, blank = self.shares.sums(under), cells.new_zeros(1, int(self.spots.max()) + 1)
            found, plain = (
                blank.index_add(1, self.spots, sizes * x) for x in (cells, levels[:, self.owners])
            )
            self.spot_levels.begin_at((found / plain).nan_to_num(1)[:, 1:])

    def _damp_hot_lesions(self, field: Tensor) -> None:
        """A field that describes a whole body is far rougher than a lesion's texture.

        Times a high level, that would cost so much that a bump of the field took the level's
        place, and brought the partial volume back.
        """
        sizes, levels = self.shares.sums(torch.ones_like(field)), self._cell_levels()
        largest = (_LESION_WIDTH * self.grid.pixel_size) ** len(self.grid.shape)
        hot = (levels > _HOT) & (sizes * math.prod(self.grid.spacing) < largest)
        if hot.any():
            ratios = self.shares.sums(field) / self.shares.sums(damped(field, self.typical))
            self.levels.begin_at(torch.where(hot, levels * ratios, levels)[:, 1:])
            self.damped = hot[0]

    def _set_up_shifts(self, data: DataTerm, under: Tensor) -> None:
        axes = len(self.grid.shape)
        half = (
            torch.eye(axes).to(under).reshape(axes, axes, *[1] * axes) * torch.ones_like(under) / 2
        )
        levels, image = (
            self._cell_levels().expand(axes, -1),
            under * self.shares.paint(self._cell_levels()),
        )
        jacobian = under * (self.shares.paint(levels, half) - self.shares.paint(levels, -half))
        self.shifts = cast(Shifts(self.grid, self.error), under.device, under.dtype)
        if self.shifts.choose(jacobian, data.hessian(image)) > _UNSEEN_SHIFT:
            warnings.warn(
                f"The counts show more of the outlines' error than its {MOST_MODES} sampled modes "
                "can follow, so the intervals of small regions may be too narrow.",
                InputWarning,
                stacklevel=5,
            )
