"""Priors on the field z: a Gaussian measure, and a list of terms that multiply it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpet.errors import InputError, integer
from torchpet.grid import Grid
from torchpet.model.component import Component, pull_back
from torchpet.model.edges import Edges
from torchpet.model.forward.named import by_name
from torchpet.model.gaussian import ExponentialField, Gaussian, MaternField
from torchpet.model.learning.spectrum import MeanUpdate, SpectrumUpdate
from torchpet.model.learning.update import Update
from torchpet.model.terms import Term, TotalVariation
from torchpet.state.settings import AUTO, auto_or_number

Mean = float | str | np.ndarray | Tensor
Terms = Sequence[Term] | Mapping[str, Term] | None

# First guesses, which the learning starts from. A rough image is smooth and clipped below, so the
# field varies several times as much as it does.
_VARIANCE_OVER_START = 6
_LENGTH_OVER_WIDTH = 0.08


class Prior(Component):
    """p(z) ∝ N(z; ξ, C) exp(-λ TV(z) - Σ terms(z) - forward(z)).

    C is a Matérn covariance. ``auto`` learns a value from the scan in the warm-up. A subclass
    may write a term of its own as ``forward``; the Gaussian is learnt as though that one were
    absent, whereas ``terms`` are taken into account.

    Args:
        variance: γ, of z at a pixel.
        length: d, in the scan's unit.
        mean: ξ, a number or an image of z.
        tv_weight: λ.
        terms: Instances of :class:`Term`, as a list or by name.
    """

    _derived = ("gradient",)
    grid: Grid
    gaussian: Gaussian
    activity: Callable[[Tensor], Tensor]
    #: Whether z is only the texture within labelled structures, which hold the edges.
    is_texture = False

    def __init__(
        self,
        variance: float | str = AUTO,
        length: float | str = AUTO,
        mean: Mean = AUTO,
        tv_weight: float | str = 0.0,
        terms: Terms = None,
    ) -> None:
        super().__init__()
        self._given = {
            "variance": auto_or_number("prior.variance", variance, above=0),
            "length": auto_or_number("prior.length", length, above=0),
        }
        self.tv_term = TotalVariation(auto_or_number("prior.tv_weight", tv_weight, least=0))
        self.added_terms = by_name("prior.terms", terms, Term, "term")
        self._mean_image = None
        if isinstance(mean, np.ndarray | Tensor) and mean.ndim:
            image = mean.cpu().numpy() if isinstance(mean, Tensor) else mean
            self._mean_image = torch.from_numpy(np.array(image, np.float64, order="C"))
        else:
            self._given["mean"] = auto_or_number("prior.mean", mean)

    def setup(self, grid: Grid, activity: Callable[[Tensor], Tensor], start: Tensor) -> None:
        """``start`` is a rough image of z. An override calls this first."""
        image = self._mean_image
        if image is not None and (image.shape != grid.shape or not image.isfinite().all()):
            raise InputError(f"prior.mean must be finite and have the grid's shape, {grid.shape}.")
        self.grid, self.activity, self.gaussian = grid, activity, self._measure(grid)
        guess = {
            "variance": max(_VARIANCE_OVER_START * float(start.var(correction=0)), 1.0),
            "length": _LENGTH_OVER_WIDTH * max(grid.shape[-2:]) * grid.pixel_size,
            "mean": float(start.mean()),
        }
        self.learnt = {name for name, value in self._given.items() if value is None}
        self.hyperparameters = {}
        self.update(**{k: guess[k] if v is None else v for k, v in self._given.items()})
        for term in self.named_terms().values():
            term.setup(grid, activity)

    @property
    def follows_edges(self) -> bool:
        """Whether an edge term is to be learnt, with the scale and the mean of z left free."""
        return False

    def _measure(self, grid: Grid) -> Gaussian:
        return MaternField(grid)

    def offered_updates(self) -> list[Update]:
        updates: list[Update] = [MeanUpdate()] if "mean" in self.learnt else []
        if self.learnt & {"variance", "length"}:
            updates.append(SpectrumUpdate(self, self.is_texture))
        return updates

    def update(self, **hyperparameters: float) -> None:
        super().update(**hyperparameters)
        if hyperparameters.keys() & {"variance", "length", "mean"}:
            now = self.hyperparameters
            mean = now["mean"] if self._mean_image is None else self._mean_image
            self.gaussian.define(now["variance"], now["length"], mean)

    def forward(self, z: Tensor) -> Tensor:
        """Minus the log of the prior's own term, for each chain. Sum it in float64."""
        return z.new_zeros(len(z), dtype=torch.float64)

    def gradient(self, z: Tensor) -> Tensor:
        """Of ``forward``, by autograd unless you write it."""
        return pull_back(self, z, None)

    def named_terms(self) -> dict[str, Term]:
        """All that multiplies the Gaussian measure."""
        own = {} if type(self).forward is Prior.forward else {"own": _Own(self)}
        added: dict[str, Any] = dict(self.added_terms.items())
        return {**own, "tv": self.tv_term, **self._built_in(), **added}

    def _built_in(self) -> dict[str, Term]:
        return {}


class _Own(Term):
    """A subclass's ``forward``, as one of its terms."""

    joins_learning = False

    def __init__(self, prior: Prior) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, z: Tensor) -> Tensor:
        return self.prior(z)

    def gradient(self, z: Tensor) -> Tensor:
        return self.prior.gradient(z)


class Matern(Prior):
    """The default: a Matérn field, and a quadratic term that spares the edges it finds.

    The other arguments are those of :class:`Prior`.

    Args:
        edge_weight: That term's weight; its edges are always learnt. ``auto`` learns the weight
            too if the variance is learnt and there is no TV term, and is zero otherwise.
        bend_weight: The weight of its part that resists curvature. ``auto`` is learnt if
            ``edge_weight`` is, and is zero otherwise.
        skip_air: Whether the activity is 0 from 10 mm outside the mu-map's tissue, which saves
            time and disk. ``auto`` does so in a volume. If the counts show activity there, all
            voxels are sampled, and the run says so.
    """

    def __init__(
        self,
        variance: float | str = AUTO,
        length: float | str = AUTO,
        mean: Mean = AUTO,
        tv_weight: float | str = 0.0,
        edge_weight: float | str = AUTO,
        terms: Terms = None,
        bend_weight: float | str = AUTO,
        skip_air: bool | str = AUTO,
    ) -> None:
        super().__init__(variance, length, mean, tv_weight, terms)
        if not isinstance(skip_air, bool) and skip_air != AUTO:
            raise InputError(f"prior.skip_air must be auto, true or false; got {skip_air!r}.")
        self.skip_air = skip_air
        weight = auto_or_number("prior.edge_weight", edge_weight, least=0)
        adapts = self._given["variance"] is None and tv_weight == 0
        weight = 0.0 if weight is None and not adapts else weight
        bend = auto_or_number("prior.bend_weight", bend_weight, least=0)
        self.edges = Edges(weight, 0.0 if bend is None and weight is not None else bend)

    @property
    def follows_edges(self) -> bool:
        return "edge_weight" in self.edges.learnt and self._given.get("mean", 0) is None

    def _built_in(self) -> dict[str, Term]:
        return {"edges": self.edges}


class TVGaussian(Prior):
    """The prior of Zhou et al.: C = γ exp(-‖x - x'‖₁ / d), in its ``modes`` leading modes (N)."""

    def __init__(
        self,
        variance: float | str = AUTO,
        length: float | str = AUTO,
        mean: Mean = 0.0,
        tv_weight: float | str = 0.0,
        modes: int | None = None,
    ) -> None:
        super().__init__(variance, length, mean, tv_weight)
        self.modes = None if modes is None else integer("prior.modes", modes, least=1)

    def _measure(self, grid: Grid) -> Gaussian:
        if (self.modes or 0) > math.prod(grid.shape):
            raise InputError(
                f"prior.modes is {self.modes}, but the grid has only {math.prod(grid.shape)} "
                "pixels. Give fewer, or null for all."
            )
        return ExponentialField(grid, self.modes)
