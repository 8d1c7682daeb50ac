"""The outlines' error: a smooth displacement, in the modes that the counts can see."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpet.grid import Grid
from torchpet.kernels.lanes import WIDTH
from torchpet.kernels.layout import chains_innermost
from torchpet.kernels.separable import along_axes, cosine_basis
from torchpet.linalg import subspace_iteration
from torchpet.model.forward.linear import linear
from torchpet.model.gaussian import outer
from torchpet.model.unknowns import Unknown

# The displacement is white noise under a Gaussian of this sd: about a gyrus or a small lesion,
# which a registration or a rater misplaces as a whole. It is in mm, within bounds in pixels.
_SMOOTHNESS, _PIXELS = 10.0, (3, 5)
_FINEST = 2.5  # wavenumber times that sd: finer cosines have under 0.2% of the variance each
MOST_MODES = 320  # each costs a solve in the warm-up
_FAINT = 0.1  # a mode whose information is less changes no interval by more than a twentieth
_ROUNDS = 3  # of subspace iteration


class Shifts(nn.Module):
    """d = Σ w_j d_j with white w, whose components have an rms of ``error`` over all modes.

    Modes that slide the labels along themselves, or lie far from any contrast, change nothing.
    ``choose`` keeps the others.
    """

    modes: Tensor  # (kept, axis, *cosines), orthonormal
    spectrum: Tensor

    def __init__(self, grid: Grid, error: float, broadest: float = 0.0) -> None:
        """The Gaussian's sd is at least the fraction ``broadest`` of each side of the grid."""
        super().__init__()
        self.grid = grid
        sd = min(max(_SMOOTHNESS, _PIXELS[0] * grid.pixel_size), _PIXELS[1] * grid.pixel_size)
        axes = []
        for size, spacing in zip(grid.shape, grid.spacing, strict=True):
            own = max(sd, broadest * size * spacing)
            waves = torch.arange(size, dtype=torch.float64) * math.pi * own / (size * spacing)
            axes.append(torch.exp(-waves[waves <= _FINEST].square() / 2))
        shape = outer(axes)
        shape = shape * error * math.sqrt(math.prod(grid.shape)) / shape.norm()
        self.register_buffer("spectrum", torch.stack([shape / h for h in grid.spacing]), False)

    def forward(self) -> Tensor:
        """``(chain, axis, *grid)``, in pixels."""
        cosines = (self.modes.flatten(1).T @ self.amounts.value.T).T
        return self._field(cosines.reshape(-1, *self.spectrum.shape))

    def choose(self, jacobian: Tensor, hessian: Callable[[Tensor], Tensor]) -> float:
        """Keep the leading modes of Jᵀ H J. Returns the information in the last of them.

        ``jacobian`` is the activity's change for a shift of one pixel along each axis, and
        ``hessian`` multiplies by H, the Hessian of the misfit.
        """

        def product(modes: Tensor) -> Tensor:
            change = (self._field(modes.reshape(-1, *self.spectrum.shape)) * jacobian).sum(1)
            gradient = hessian(chains_innermost(change))[:, None] * jacobian
            return self._adjoint(gradient).flatten(1)

        size, generator = self.spectrum.numel(), torch.Generator().manual_seed(0)
        start = torch.randn(min(size, MOST_MODES), size, generator=generator).to(jacobian)
        found = subspace_iteration(
            lambda modes: torch.cat([product(batch) for batch in modes.split(WIDTH)]),
            start,
            _ROUNDS,
        )
        count = max(int((found.values > _FAINT).sum()), 1)
        kept = found.vectors(count)
        self.register_buffer("modes", kept.reshape(count, *self.spectrum.shape), persistent=False)
        self.amounts = Unknown("outline_shifts", shape=(count,))
        return float(found.values[count - 1]) if count < size else 0.0

    def _bases(self) -> list[Tensor]:
        sizes = zip(self.grid.shape, self.spectrum.shape[1:], strict=True)
        return [cosine_basis(size)[:kept].to(self.spectrum) for size, kept in sizes]

    def _field(self, cosines: Tensor) -> Tensor:
        return linear(cosines, self._synthesised, self._adjoint)

    def _synthesised(self, cosines: Tensor) -> Tensor:
        return along_axes(cosines * self.spectrum, [b.T.contiguous() for b in self._bases()])

    def _adjoint(self, field: Tensor) -> Tensor:
        return along_axes(field, self._bases()) * self.spectrum


class IncompressibleShifts(Shifts):
    """Without divergence, so that a structure is moved and bent, but keeps its volume.

    Each component is a sine along its own axis. The divergence is then a series of cosines, which
    vanishes if each wave's amplitudes are at right angles to its wave vector.
    """

    directions: Tensor  # (axis, *cosines): unit wave vectors

    def __init__(self, grid: Grid, error: float) -> None:
        # A volume is registered as a whole, and finer bends would take thousands of modes.
        super().__init__(grid, error, grid.is_volume / 4)
        sides = zip(self.spectrum.shape[1:], grid.shape, grid.spacing, strict=True)
        waves = [torch.arange(kept).double() / (n * h) for kept, n, h in sides]
        vectors = torch.stack(torch.meshgrid(*waves, indexing="ij"))
        self.register_buffer("directions", (vectors / vectors.norm(dim=0)).nan_to_num(0), False)
        kept = (1 - self.directions**2) * (vectors > 0)  # of each amplitude's variance
        squares = self.spectrum[0] ** 2
        self.spectrum *= (
            len(waves) * squares.sum() / (kept * squares).sum().clamp_min(1e-6)
        ).sqrt()

    def _synthesised(self, cosines: Tensor) -> Tensor:
        parts = (self._across(cosines) * self.spectrum).unbind(1)
        pairs = zip(parts, self._own_bases(), strict=True)
        fields = [along_axes(x, [b.T.contiguous() for b in own]) for x, own in pairs]
        return torch.stack([x.movedim(0, -1) for x in fields]).movedim(-1, 0)

    def _adjoint(self, field: Tensor) -> Tensor:
        pairs = zip(field.unbind(1), self._own_bases(), strict=True)
        return self._across(torch.stack([along_axes(*pair) for pair in pairs], 1) * self.spectrum)

    def _across(self, cosines: Tensor) -> Tensor:
        return cosines - self.directions * (cosines * self.directions).sum(1, keepdim=True)

    def _own_bases(self) -> list[list[Tensor]]:
        """For each component, one basis for each axis."""
        cosines, found = self._bases(), []
        for axis, (kept, size) in enumerate(basis.shape for basis in cosines):
            angles = torch.outer(torch.arange(kept), torch.arange(size) + 0.5) * math.pi / size
            sines = (angles.sin() * math.sqrt(2 / size)).to(self.spectrum)
            found.append([*cosines[:axis], sines, *cosines[axis + 1 :]])
        return found
