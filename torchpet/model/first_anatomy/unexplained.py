"""Finding what has no outline, so that it can be given one.

With the edges explained, the field is learnt as smooth, and would smear out an unlabelled lesion or
organ. So a first fit looks for them. Each patch that it finds gets a sampled level, which the
counts can take back: a false finding costs a little width, and imposes nothing.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpet.grid import Grid
from torchpet.kernels.chains import normal
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.separable import blur
from torchpet.kernels.shares import Shares
from torchpet.model.anatomy.first_levels import filled_in
from torchpet.model.data_term import DataTerm

_STEPS, _SHAPE_STEPS = 100, 20  # of EM: for the whole fit, and then for the shapes of the spots
_TEXTURE_BLUR, _FREE_BLUR = 4.0, 0.6  # pixels, of the steps of the smooth and the free images
_HASTE = 1.5  # the power of a free image's steps: EM is slow there, and stable up to 2
_FIRST_OUTSIDE = 0.1  # of the typical activity, since EM cannot leave 0
_WIDE = 0.5  # of a pixel. In a narrower gap the outside has one level, or it would take the texture
_BODY_BLUR, _BODY_LEVEL = 1.5, 0.1  # pixels, and of the typical activity: unlabelled soft tissue
_BODY_SIZE = 0.6  # of the labels' own: a scalp has half of that, and an abdomen nearly twice
_ACTIVE = 0.3  # of the typical activity, from which a patch of the outside gets its own level
_LEAST_COUNTS = 100  # that such a patch must have given
_SPILL = 2  # times the mean activity that the outlines' error moves outside, which is no patch
_MOST_PATCHES = 32  # of each kind: the strongest
_SCALES = (1.0, 2.0)  # pixels: the sd of the spots that are looked for. The field has wider ones
_SURROUND = 2.5  # times the scale: a spot is set against this, since the fit takes up the broader
_NOISE_BLUR = 3.0  # times the scale: 16 probes give a noisy variance, and the true one is smooth
_PIXELS_PER_TEST = 2  # since neighbouring scores are much alike
_OF_THE_PEAK = 0.6  # a smeared spot has a ring of the other sign, which is weaker than this
_MARGIN = 2  # pixels around a finding, for its edge to lie in
_CORE, _RIM = 0.5, 0.2  # of a spot's largest contrast: the two outlines that it is given


class FirstFit:
    """EM for the labels' levels, a smooth texture, and an outside that is free at every pixel.

    The labels multiply the image ``under``. ``error`` is that of their outlines.
    """

    def __init__(
        self,
        data: DataTerm,
        shares: Shares,
        grid: Grid,
        under: Tensor,
        levels: Tensor,
        error: float,
    ) -> None:
        self._data, self._shares, self._grid, self._error = data, shares, grid, error
        self._seen, outside = data.sensitivity(), torch.eye(1, levels.shape[1]).to(levels)
        self._gaps, self._levels = under * shares.paint(outside), levels * (1 - outside)
        self._wide = shares.paint(outside) > _WIDE
        self._outside = torch.full_like(under, _FIRST_OUTSIDE)
        self._under, self._texture, self._spots = under, under, torch.ones_like(under)
        for _ in range(_STEPS):
            self._step(None)

    def outside_share(self) -> float:
        """Of the counts."""
        return float(
            (self._gaps * self._outside * self._seen).sum() / (self._image() * self._seen).sum()
        )

    def outside_surrounds(self) -> bool:
        """Whether the active outside is large beside the labels, as a body is and an organ not."""
        sigmas = [_BODY_BLUR] * len(self._grid.shape)
        broad = blur(self._gaps * self._outside, sigmas) / blur(self._gaps, sigmas)
        return bool(((broad > _BODY_LEVEL) & self._wide).sum() > _BODY_SIZE * (~self._wide).sum())

    def outside_patches(self) -> np.ndarray:
        """On the grid: the patches of the outside that hold activity, numbered from 1."""
        inside = self._inside()
        spilt = (blur(inside, [self._error / h for h in self._grid.spacing]) - inside).clamp_min(0)
        activity = self._outside * self._gaps
        active = (activity - _SPILL * spilt > _ACTIVE * self._gaps) & self._wide
        return _strongest(_array(active), _array(activity * self._seen), _LEAST_COUNTS)

    def spots(self, fine_shape: tuple[int, ...]) -> np.ndarray:
        """On the fine grid: the core and the rim of each spot within the labels, from 1."""
        from scipy import ndimage

        score, found = self._findings()
        windows = _strongest(_widened(found, _MARGIN), score**2 * found, 0)
        numbers = np.zeros(fine_shape, np.int32)
        if not windows.any():
            return numbers
        # The texture has taken a smeared copy of each spot, which would leave its shape too narrow.
        clear = torch.tensor(~_widened(windows > 0, round(_TEXTURE_BLUR))).to(self._seen)[None]
        self._texture = self._under * filled_in(self._texture / self._under, clear)
        for _ in range(_SHAPE_STEPS):
            self._step(torch.tensor(windows > 0).to(self._seen))
        contrast = _array((self._spots - 1) * self._inside() / self._spots)
        factors = [fine // n for fine, n in zip(fine_shape, windows.shape, strict=True)]
        for spot, box in enumerate(ndimage.find_objects(windows), start=1):
            own = contrast[box] * (windows[box] == spot)
            own = own * np.sign(own.flat[np.abs(own).argmax()])
            own = ndimage.zoom(own, factors, order=1, mode="nearest", grid_mode=True)
            place = tuple(slice(s.start * f, s.stop * f) for s, f in zip(box, factors, strict=True))
            numbers[place][own > _RIM * own.max()] = 2 * spot
            numbers[place][own > _CORE * own.max()] = 2 * spot - 1
        return numbers

    def _inside(self) -> Tensor:
        return self._texture * self._spots * self._shares.paint(self._levels)

    def _image(self) -> Tensor:
        return self._inside() + self._gaps * self._outside

    def _step(self, windows: Tensor | None) -> None:
        """Within the ``windows``, the labelled pixels are free too."""
        inside, sums = self._inside(), self._shares.sums
        back_projected = self._data.back_projected_ratio(inside + self._gaps * self._outside)

        def ratio(weights: Tensor, smooth: Callable[[Tensor], Tensor]) -> Tensor:
            return (smooth(weights * back_projected) / smooth(weights * self._seen)).nan_to_num(
                1, 1, 1
            )

        def blurring(sigma: float) -> Callable[[Tensor], Tensor]:
            return lambda image: blur(image, [sigma] * len(self._grid.shape))

        # The levels and the texture both answer a broad misfit, so the texture takes half a step.
        self._levels = self._levels * ratio(self._texture * self._spots, sums)
        self._texture = self._texture * ratio(inside, blurring(_TEXTURE_BLUR)).sqrt()
        free = ratio(self._gaps * self._wide, blurring(_FREE_BLUR)) ** _HASTE
        self._outside = self._outside * torch.where(
            self._wide, free, ratio(self._gaps * ~self._wide, torch.sum)
        )
        if windows is not None:
            self._spots = self._spots * ratio(inside, blurring(_FREE_BLUR)) ** windows

    def _findings(self) -> tuple[np.ndarray, np.ndarray]:
        """Scores of spots, and where they pass what the largest of so many would by chance.

        A score is the misfit's gradient in a band of scales, over its sd under Poisson noise and
        the outlines' error. Noise leaves less after a fit, so the test errs toward finding nothing.
        """
        from scipy import ndimage

        image, grid = self._image(), self._grid
        gradient = -self._data.evaluate(image, value=False, gradient=True)[1]
        noise, labelled = self._null_gradients(image), _array(self._inside() > self._image() / 2)
        threshold = math.sqrt(2 * math.log(max(labelled.sum() / _PIXELS_PER_TEST, 100)))
        best, found = np.zeros(grid.shape), np.zeros(grid.shape, bool)
        for scale in _SCALES:
            sigmas = [scale * grid.pixel_size / h for h in grid.spacing]
            own, *nulls = (
                blur(x, sigmas) - blur(x, [_SURROUND * s for s in sigmas])
                for x in (gradient, *noise)
            )
            counting, misplacing = (x.square().mean(0, keepdim=True) for x in nulls)
            variance = blur(counting, [_NOISE_BLUR * s for s in sigmas]) + blur(misplacing, sigmas)
            score = _array((own / variance.sqrt()).nan_to_num(0, 0, 0).abs())
            score = score * labelled * ~_widened(found, round(4 * scale))
            nearby = ndimage.maximum_filter(score, round(12 * scale) + 1)
            new = (score > _OF_THE_PEAK * nearby) & _widened(score > threshold, round(2 * scale))
            best, found = np.maximum(best, score), found | new
        return best, found

    def _null_gradients(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Draws of the gradient that Poisson noise leaves, and that misplaced outlines do."""
        like, generator = image.expand(WIDTH, *image.shape[1:]), torch.Generator(image.device)
        generator.manual_seed(0)
        counting = self._data.gradient_noise(image, generator)
        moved = torch.zeros_like(counting)
        for axis, h in enumerate(self._grid.spacing, start=1):
            if self._error and image.shape[axis] > 1:
                shift = blur(
                    normal(image.shape[1:], like, generator), [_TEXTURE_BLUR] * (image.ndim - 1)
                )
                moved += (
                    torch.gradient(image, dim=axis)[0] * shift * (self._error / h / shift.std())
                )
        return counting, self._data.hessian(image)(moved)


def _array(batch: Tensor) -> np.ndarray:
    return batch[0].cpu().numpy()


def _widened(mask: np.ndarray, reach: int) -> np.ndarray:
    from scipy import ndimage

    return ndimage.maximum_filter(mask, 2 * reach + 1)


def _strongest(mask: np.ndarray, weights: np.ndarray, least: float) -> np.ndarray:
    """Numbers from 1 the connected parts of a mask that have the most weight."""
    from scipy import ndimage

    parts, count = ndimage.label(mask, np.ones((3,) * mask.ndim))
    totals = np.bincount(parts.ravel(), (weights * mask).ravel(), count + 1)
    kept = [k for k in np.argsort(-totals, kind="stable")[:_MOST_PATCHES] if totals[k] > least]
    numbers = np.zeros(count + 1, np.int32)
    numbers[kept] = 1 + np.arange(len(kept))
    return numbers[parts]
