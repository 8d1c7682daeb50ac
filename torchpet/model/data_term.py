"""The data term Φ(u): all that the model knows of the counts."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpet.errors import InputError, InputWarning
from torchpet.kernels.chains import normal
from torchpet.kernels.lanes import WIDTH
from torchpet.model.component import cast
from torchpet.model.likelihoods import Likelihood, Poisson
from torchpet.model.lists import as_bins, shared_noise
from torchpet.model.operators import Operator, Piece, Radon
from torchpet.model.resolution import Resolution
from torchpet.model.unknowns import Slopes, Unknowns
from torchpet.scan import Scan

_GRAZING = 1e-5  # of the longest path: a line that meets the grid by a rounding error misses it
_STRAY = 0.002  # of the events: the tails of the time of flight and of the blur lose fewer
_MISSED_SIGMAS = 5  # counts beside the image are warned of when chance cannot explain them


class DataTerm(nn.Module):
    """Φ(u) = Σ likelihood(A u), over the pieces of a scan, with copies of the two components.

    Only one piece's line integrals exist at a time. The flag is for a model with anatomy: see
    ``Resolution.allow_for_pixels``. ``data_term_of`` gives the one that sums over ranks, if the
    scan has any. Its ``expected``, ``back_project`` and ``replicates`` see only this rank's pieces.
    """

    _psf: Resolution | None

    def __init__(
        self,
        scan: Scan,
        operator: Operator | None = None,
        likelihood: Likelihood | None = None,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float32,
        *,
        allow_for_pixels: bool = False,
    ) -> None:
        super().__init__()
        self.operator = copy.deepcopy(operator) or Radon()
        self.operator.setup(scan)
        psf, pieces = cast(self.operator, device, dtype).factorised(scan)
        if psf is not None and allow_for_pixels:
            psf.allow_for_pixels(scan.geometry.crossed_axes)
        vars(self)["_psf"] = psf  # the operator's child, and so not registered a second time
        flat = self.blurred(torch.ones(1, *scan.grid.shape, device=device, dtype=dtype))
        self._pieces: list[tuple[Piece, Likelihood]] = []
        self._share = scan.share
        if scan.sensitivity is None:
            lives = _live_bins(pieces, flat)
        else:
            lives, pieces = _live_events(pieces, flat), as_bins(pieces, scan, flat)
            lives.append(np.ones(scan.grid.shape[:-1], bool))
        for piece, live in zip(pieces, lives, strict=True):
            own = copy.deepcopy(likelihood) or Poisson()
            own.setup(piece.scan, live)
            self._pieces.append((piece, cast(own, device, dtype)))
        self.likelihoods: Any = nn.ModuleList(own for _, own in self._pieces)
        self.unknowns, self._of_operator = Unknowns(self), Unknowns(self.operator)
        self._of_likelihoods = [Unknowns(own) for own in self.likelihoods]
        plain = type(self.likelihood) is Poisson and not self.likelihood.background_sd
        self._pulls = [
            piece.poisson_pull(own.bins) if plain and piece.poisson_pull else None
            for piece, own in self._pieces
        ]
        if self.likelihood.background_sd and not np.any(scan.background):
            raise InputError(
                "likelihood.background_sd is set, but the scan has no background to scale. "
                "Give data.background or data.delayeds."
            )
        if self.likelihood.background_sd and scan.of_a_list().get("background_total", 0) is None:
            raise InputError(
                "likelihood.background_sd needs the background's sum over all lines, which a "
                "list's own values do not tell. Store background and background_total in the "
                "event file."
            )

    @property
    def likelihood(self) -> Likelihood:
        """The first piece's."""
        return self._pieces[0][1]

    def forward(self, image: Tensor) -> Tensor:
        """Φ, for each chain."""
        return self.evaluate(image, value=True, gradient=False)[0]

    def evaluate(
        self, image: Tensor, *, value: bool, gradient: bool, slopes: Slopes | None = None
    ) -> tuple[Tensor, Tensor]:
        """Φ and its gradient, as far as they are asked for. The unknowns' add to ``slopes``."""
        blurred = self.blurred(image)
        total, back = image.new_zeros(len(image), dtype=torch.float64), None
        parts = zip(self._pieces, self._of_likelihoods, self._pulls, strict=True)
        for (piece, likelihood), unknowns, quick in parts:
            if quick is not None and not value:
                back = quick(blurred) if back is None else back + quick(blurred)
                continue
            projection = piece.project(blurred)
            if value:
                total = total + likelihood(projection)
            if gradient:
                pull = likelihood.gradient(projection)
                part = piece.back_project(pull)
                back = part if back is None else back + part
                unknowns.add_slopes(slopes, likelihood, projection)
                if self._psf is None:
                    self._of_operator.add_slopes(slopes, piece.project, image, pull)
        if back is None:
            return total, image
        if self._psf is not None:
            self._of_operator.add_slopes(slopes, self._psf, image, back)
        return total, self.blurred(back)

    def expected(self, image: Tensor) -> Iterator[tuple[Likelihood, Tensor]]:
        """For each piece, its likelihood and the mean counts θ of a batch of images."""
        blurred = self.blurred(image)
        for piece, likelihood in self._pieces:
            yield likelihood, likelihood.expected(piece.project(blurred))

    def back_project(self, values: Iterator[Tensor]) -> Tensor:
        """Aᵀ of a batch that comes piece by piece."""
        pairs = zip(self._pieces, values, strict=True)
        backs = (piece.back_project(part) for (piece, _), part in pairs)
        return self.blurred(sum(backs, start=next(backs)))

    def sensitivity(self) -> Tensor:
        """Aᵀ factors, as a batch of one."""
        return self.back_project(own.factors[None] for _, own in self._pieces)

    def total_counts(self) -> Tensor:
        """Σ y, over the live bins."""
        sums = (own.counts.sum() for _, own in self._pieces)
        return sum(sums, start=next(sums))

    def back_projected_ratio(self, image: Tensor) -> Tensor:
        """Aᵀ(factors y / θ)."""
        return self.back_project(
            own.factors * torch.where(expected > 0, own.counts / expected, 0)
            for own, expected in self.expected(image)
        )

    def counting_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        """16 draws of the gradient that Poisson noise leaves at one image."""
        like = image.expand(WIDTH, *image.shape[1:])
        drawn = iter(()) if self._share is None else shared_noise(self._share, like, generator)

        def noise(mean: Tensor) -> Tensor:
            ready = next(drawn, None)
            return normal(mean.shape[1:], like, generator) if ready is None else ready

        return self.back_project(
            torch.where(mean > 0, own.factors * own.counts.sqrt() / mean, 0) * noise(mean)
            for own, mean in self.expected(image)
        )

    def information(self, image: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplies by Poisson's Hessian at one image: Aᵀ (factors² y / θ²) A."""
        weights = [
            torch.where(mean > 0, own.counts * (own.factors / mean) ** 2, 0)
            for own, mean in self.expected(image)
        ]

        def product(change: Tensor) -> Tensor:
            blurred, pairs = self.blurred(change), zip(self._pieces, weights, strict=True)
            return self.back_project(
                weight * piece.project(blurred) for (piece, _), weight in pairs
            )

        return product

    def unseen(self) -> Tensor:
        """True at the pixels that no live line crosses."""
        sensitivity = self.sensitivity()[0]
        return sensitivity <= 1e-6 * sensitivity.max()

    def replicates(
        self, image: Tensor, generator: torch.Generator
    ) -> Iterator[tuple[Likelihood, Tensor, Tensor]]:
        """Like ``expected``, with counts that are drawn afresh from θ, or 0 if that is negative."""
        for likelihood, expected in self.expected(image):
            expected = torch.where(likelihood.live, expected, 0).contiguous()
            yield likelihood, expected, torch.poisson(expected.clamp_min(0), generator)

    def blurred(self, image: Tensor) -> Tensor:
        """By the resolution that all bins share."""
        return image if self._psf is None else self._psf(image)


def data_term_of(scan: Scan, *arguments: Any, **options: Any) -> DataTerm:
    """``DataTerm`` of these arguments, summed over the ranks that share the scan."""
    make = DataTerm if scan.others is None else scan.others.data_term
    return make(scan, *arguments, **options)


def _live_bins(pieces: list[Piece], flat: Tensor) -> list[np.ndarray]:
    """Of each piece: the bins that are not masked, have a factor, and cross the image."""
    lives, counted, missed, explained = [], 0.0, 0.0, 0.0
    for scan, usable, hit in _crossings(pieces, flat):
        lives.append(usable & hit if scan.factors is None else usable & hit & (scan.factors > 0))
        counted += float(scan.counts[lives[-1]].sum())
        missed += float(scan.counts[usable & ~hit].sum())
        explained += 0.0 if scan.background is None else float(scan.background[usable & ~hit].sum())
    if scan.share is None:  # rank 0 judges the whole
        _judge(counted, missed, explained)
    return lives


def _live_events(pieces: list[Piece], flat: Tensor) -> list[np.ndarray]:
    """A list's background is summed over all lines, so its events beside the image count too."""
    lives, counted, missed = [], 0.0, 0.0
    for scan, usable, hit in _crossings(pieces, flat):
        seen = hit if scan.factors is None else hit & (scan.factors > 0)
        lives.append(usable & (seen if scan.background is None else seen | (scan.background > 0)))
        counted += float(scan.counts[usable & seen].sum())
        missed += float(scan.counts[usable & ~hit & ~lives[-1]].sum())
    _judge(counted, scan.ranks * missed * (missed > _STRAY * counted), 0.0)
    return lives


def _crossings(pieces: list[Piece], flat: Tensor) -> Iterator[tuple[Scan, np.ndarray, np.ndarray]]:
    """Each piece's scan, its bins that are not masked, and those that cross the image."""
    for scan, project, *_ in pieces:
        reach = project(flat)[0].cpu().numpy()
        if reach.shape != scan.counts.shape:
            raise InputError(
                f"The operator gives {reach.shape}, but the counts are {scan.counts.shape}."
            )
        usable = np.ones(reach.shape, bool) if scan.mask is None else scan.mask
        yield scan, usable, reach > _GRAZING * reach.max()


def _judge(counted: float, missed: float, explained: float) -> None:
    if not counted > 0:
        raise InputError(
            "No counts lie on live lines that cross the image. "
            "Check the mask, the factors and the grid (data.image_size, data.pixel_size)."
        )
    if missed - explained > _MISSED_SIGMAS * math.sqrt(explained):
        warnings.warn(
            f"{missed - explained:,.0f} counts beyond the background lie on lines that miss the "
            "image, and are left out. The field of view is too small (set both data.image_size and "
            "data.pixel_size), or the background is too low.",
            InputWarning,
            stacklevel=4,
        )
