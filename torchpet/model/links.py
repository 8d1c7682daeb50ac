"""From a guide image to the edge term's W, as weights on the links between neighbours.

W is a symmetric matrix on each cell of 2 x 2 pixels, or 2 x 2 x 2 voxels. ∇zᵀ W ∇z becomes squared
differences along the cell's sides and its faces' diagonals. Some of their weights are negative,
but the sum is not, since W is the identity less at most one direction's worth.
"""

import itertools
import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpet.grid import Grid
from torchpet.kernels.separable import blur

# Fitted by the CRPS on generated objects: see docs/method.md.
_CONTRAST = 0.35  # of the mean slope: from here on a slope counts as an edge
_ACROSS = 0.8  # W falls across an edge as this power of its squared slope,
_AT_CORNERS = 0.45  # and in all directions as this power of the other directions'

#: A symmetric matrix of images, by its entries on and above the diagonal.
Matrix = dict[tuple[int, int], Tensor]


def offsets(shape: tuple[int, ...]) -> list[int]:
    """How far ahead each link's neighbour lies, among the flattened pixels."""
    shape = _thick(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [max(strides[a] + sign * strides[b], 1) for a, b, sign in _directions(len(shape))]


def links_for(
    guide: Tensor, grid: Grid, inside: Tensor, window: float, scale: Tensor | None = None
) -> Tensor:
    """``(link, pixel)``, for an image of z.

    Its structure tensor is averaged over a Gaussian ``window``, in the grid's unit. ``inside``
    weighs the pixels in the mean slope, and the image ``scale`` multiplies W.
    """
    shape = _thick(grid.shape)
    if min(shape) < 2:
        return guide.new_zeros(len(offsets(shape)), guide.numel())
    axes, spacing = range(len(shape)), grid.spacing[-len(shape) :]
    ratios = [grid.pixel_size / h for h in spacing]
    guide, inside = guide.reshape(shape), _between(inside.reshape(shape), axes)
    gradient = [ratios[a] * _between(guide.diff(dim=a), set(axes) - {a}) for a in axes]
    pairs = list(itertools.combinations_with_replacement(axes, 2))
    products = torch.stack([gradient[a] * gradient[b] for a, b in pairs])
    structure = dict(zip(pairs, blur(products, [window / h for h in spacing]), strict=True))
    local = 1.0 if scale is None else _between(scale.reshape(shape), axes)
    w = _weights(structure, inside)
    w = {(a, b): x * (local * ratios[a] * ratios[b]) for (a, b), x in w.items()}

    links = []
    for a, b, sign in _directions(len(shape)):
        if sign:
            weight = (sign * w[a, b]).clamp_min(0)
        else:
            weight = w[a, a] - sum(_entry(w, a, c).abs() for c in axes if c != a)
        # A link is shared by the cells on both its sides. Beyond the border those are made up, or
        # pixels there would be held half as firmly, and would take up the background's noise.
        for axis in sorted(set(axes) - {a, b}):
            first, last = (weight.narrow(axis, end, 1).clamp_min(0) for end in (0, -1))
            weight = _between(torch.cat([first, weight, last], axis), [axis])
        weight = _padded(weight, a, 0, 1)
        links.append(_padded(weight, b, int(sign < 0), int(sign > 0)))
    return torch.stack(links).flatten(1).contiguous()


def _weights(structure: Matrix, inside: Tensor) -> Matrix:
    """W = s (1 - (1 - ρ) N). N is near the projection on the steepest direction."""
    axes = range(inside.ndim)
    trace = torch.stack([structure[a, a] for a in axes]).sum(0).clamp_min(1e-12)
    floor = (_CONTRAST * (trace.sqrt() * inside).sum() / inside.sum()).clamp_min(1e-3) ** 2
    unit = {pair: entry / trace for pair, entry in structure.items()}
    square = {
        (a, b): torch.stack([_entry(unit, a, c) * _entry(unit, c, b) for c in axes]).sum(0)
        for a, b in unit
    }
    purity = torch.stack([square[a, a] for a in axes]).sum(0).clamp(1e-6, 1)
    rest = trace * (1 - purity) / 2  # about the sum of the lesser eigenvalues
    scale = (floor / (floor + rest)) ** _AT_CORNERS
    fall = (1 - ((floor + rest) / (floor + trace)) ** _ACROSS) / purity
    return {(a, b): scale * (float(a == b) - fall * x) for (a, b), x in square.items()}


def _directions(dimensions: int) -> list[tuple[int, int, int]]:
    """A step along axis a, and ``sign`` steps along b. Stored runs fix the order."""
    row, column = dimensions - 2, dimensions - 1
    within = [(column, column, 0), (row, row, 0), (row, column, 1), (row, column, -1)]
    across = [(0, 0, 0), *((0, b, sign) for b in (column, row) for sign in (1, -1))]
    return within + across * (dimensions == 3)


def _thick(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[1:] if len(shape) == 3 and shape[0] == 1 else shape


def _entry(matrix: Matrix, a: int, b: int) -> Tensor:
    return matrix[min(a, b), max(a, b)]


def _between(image: Tensor, axes: Iterable[int]) -> Tensor:
    """The means of neighbours along these axes."""
    for axis in axes:
        size = image.shape[axis] - 1
        image = (image.narrow(axis, 0, size) + image.narrow(axis, 1, size)) / 2
    return image


def _padded(image: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(image, [0, 0] * (image.ndim - 1 - axis) + [before, after])
