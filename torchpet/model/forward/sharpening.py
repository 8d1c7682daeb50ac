"""Undoing the part of the projector's own blur that the scanner's resolution does not cover."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchpet.kernels.sharpen import MOST_VARIANCE, sharpen, sharpen_backward


class Sharpening:
    """S(u), which takes ``variances`` in pixels² off each axis. With none, it is u.

    It keeps the activity non-negative, which no linear sharpening can, and it keeps the total.
    It is linear where neighbouring pixels are alike, and S(c u) = c S(u).
    """

    def __init__(self, variances: Sequence[float] = ()) -> None:
        self._steps = [
            (axis, min(variance, MOST_VARIANCE))
            for axis, variance in enumerate(variances, start=1)
            if variance > 0
        ]

    def __call__(self, image: Tensor) -> Tensor:
        return self.with_backward(image)[0]

    def with_backward(self, image: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """S(u), and the map from a gradient with respect to that to one with respect to u."""
        images = [image]
        for step in self._steps:
            images.append(sharpen(images[-1], *step))

        def backward(gradient: Tensor) -> Tensor:
            for before, step in reversed(list(zip(images, self._steps, strict=False))):
                gradient = sharpen_backward(before, gradient, *step)
            return gradient

        return images[-1], backward
