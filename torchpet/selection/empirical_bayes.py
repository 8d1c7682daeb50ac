"""Learning the reparametrization's shape and the prior's Gaussian part from the scan."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchpet.model.gaussian import squared_frequencies
from torchpet.model.posterior import Posterior
from torchpet.model.reparametrizations import inverse_softplus
from torchpet.model.target import Target
from torchpet.sampling.warm_up import Choice, Stage
from torchpet.selection.evidence import Evidence, resolution
from torchpet.selection.image_weight import UNRELATED, image_weight
from torchpet.selection.mirrored import FALLING, mirrored_chains

# The schedule, in steps counted from 0. Nothing is learnt before the first window.
_SPECTRUM, _EDGES = range(6, 24), range(24, 42)
_IMAGE_TEST = 17  # whether the activity follows an MR image, just before a refit
_EASE = 4  # steps in which the edge term and the smaller unit come in
_REFITS = (FALLING, 10, 18, 29)  # of the unknowns' coordinates: the last follows the easing

# Rules of thumb, chosen on simulated scans of the built-in phantoms for PSNR and coverage.
# A cell is the side of a patch of the object that holds one determined value.
_INSIDE = 0.2  # of the typical activity, from which a pixel counts as wholly in the object
_MOST_SMOOTHING = 0.1  # the blur's variance, in cells²
_SHARP, _SMOOTH = -0.03, 0.06  # the steepness of a wholly sharp and of a wholly smooth object
_BENEFIT_OF_DOUBT = 6  # over Σγ, off the steepness: with few counts, err to the sharper side
_LONG = 0.1  # of the grid's width: the length that steepness is judged against
_RESOLVED = 20  # modes count by exp(-(k cell)² / this), since the finer ones hold only noise
_SHARP_UNIT = 0.25  # a sharp object's unit, over a smooth one's
_MATERN_SHARE = 0.36  # of Σγ, that Matérn's energy at the mean is given in a sharp object
_EDGE_SHARES = (0.62, 1.75)  # and the edge term's, at the least and the most
_CROWDED = (6.5, 20)  # that share falls by (a + b crowding²) times the cell over the object's size
_WINDOW = (0.1, 0.35)  # the structure tensor is averaged over (a + b crowding) cells
_CONTRAST = 0.35  # of the mean slope: an edge this steep halves the smoothing across it
_LITTLE = 60  # determined values, below which the scan says little about its own prior
_FIRST_GUESS = 20  # determined values that the first variance counts for, in such a scan

# Damping. The chains lag behind the hyperparameters, so whole steps would overshoot.
_GUIDE_RATE, _STEEPNESS_RATE = 0.7, 0.3  # of the running means
_VARIANCE_POWER, _WEIGHT_POWER, _LARGEST_RATIO = 0.8, 0.7, 2.0
_BLUR_STEP, _LENGTH_STEP = 0.02, 0.15  # at most: in cells², and in log length
_BLUR_DAMPING, _LENGTH_DAMPING = 1.0, 0.1  # added to the scoring steps' curvature
_SPREAD_POWER = 0.4  # the chains' spread follows the prior's sd, less for the determined modes
_DIFFERENCE = 0.05  # for derivatives, in z and in log length

# Bounds, far from any sound value.
_SHORTEST, _LONGEST = 0.25, 0.3  # the length: of a pixel, and of the grid's width
_LONGEST_TEXTURE = 0.05  # broader variation would only trade against the structures' levels
_LEAST_VARIANCE, _MOST_WEIGHT = 1e-4, 1e4

Values = dict[str, Any]


class _Object(NamedTuple):
    """How much of each pixel is in the object, the cell, and the cell over the object's size."""

    inside: Tensor
    cell: float
    coarseness: float


class EmpiricalBayes(Stage):
    """Alternates a step of the chains with a step of the hyperparameters.

    First the variance, length, mean and smoothing rise to the top of the evidence. That also
    tells how much steeper than Matérn's the object's spectrum is. The sharper the object, the
    more of the smoothing is then handed to the edge term, which follows the chains' mean.
    """

    stateful = ("evidence", "guide", "steepness")
    learns = True

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._grid = posterior, posterior.prior.grid
        self._learnt = posterior.learnt
        self._learnt |= set() if posterior.anatomy is None else posterior.anatomy.learnt
        if "variance" in self._learnt:
            self._learnt |= posterior.reparametrization.learnt
        if "mean" not in self._learnt:  # a given mean of z would change its meaning
            self._learnt.discard("unit")
        self._first_variance = posterior.prior.hyperparameters["variance"]
        self._target = Target(
            posterior, keep=lambda term: term.joins_learning, unknowns=posterior.learning_unknowns()
        )
        steps = (_EDGES if "links" in self._learnt else _SPECTRUM).stop
        super().__init__(mirrored_chains(self._target, steps, _REFITS), steps)
        self._width = max(self._grid.shape[-2:]) * self._grid.pixel_size
        self._texture = posterior.anatomy is not None and posterior.anatomy.leaves_only_texture
        self.evidence = Evidence(self._target)
        self.guide, self.steepness = posterior.start[0], 0.0

    def advance(self, generator: torch.Generator) -> Choice:
        info = self.chains.step(generator)
        if self.taken < _SPECTRUM.start:
            return Choice(info)
        z = self.chains.state.z
        self.evidence.observe(z)
        self.guide = self.guide.lerp(z.mean(0), _GUIDE_RATE)
        learn = self._spectrum if self.taken in _SPECTRUM else self._edges
        values, z = learn(z, self._object(z))
        values["mean"] = float(z.mean())
        if self.taken == _IMAGE_TEST and "image_weight" in self._learnt:
            values["image_weight"] = image_weight(self.chains)
            self.notes += [UNRELATED] * (not values["image_weight"])
        if self.taken + 1 == self.steps and self._doubt > 0 and not self._texture:
            self.notes.append(
                f"The counts determine only about {self.evidence.freedom:.0f} values, too few to "
                "learn the prior well. The intervals depend on its settings and may be too narrow."
            )
        values = {name: value for name, value in values.items() if name in self._learnt}
        return Choice(info._replace(gradients=info.gradients + 2), values, {"z": z})

    @property
    def _now(self) -> dict[str, float]:
        posterior = self._posterior
        return posterior.hyperparameters | posterior.prior.hyperparameters

    @property
    def _doubt(self) -> float:
        """0 for an ordinary scan, rising to 1 for one that determines nothing."""
        return max(1 - self.evidence.freedom / _LITTLE, 0)

    def _object(self, z: Tensor) -> _Object:
        grid, typical = self._grid, self._posterior.reparametrization.typical
        inside = (self._posterior.activity(z).mean(0) / (_INSIDE * typical)).clamp(1e-6, 1)
        area = float(inside.sum()) / math.prod(grid.shape[:-2]) * grid.pixel_size**2
        cell = resolution(grid, area, self.evidence.freedom)
        return _Object(inside, cell, cell / math.sqrt(area))

    def _spectrum(self, z: Tensor, seen: _Object) -> tuple[Values, Tensor]:
        evidence, length = self.evidence, self._now["length"]
        frequencies = squared_frequencies(self._grid).to(z) * seen.cell**2
        resolved = torch.exp(-frequencies / _RESOLVED)

        # Steepness is judged against a long length: a short one with a blur fits sharp, thin
        # structures too, but would wrongly rule out all detail finer than the resolution.
        blur = (self._now.get("smoothing", 0.0) / seen.cell) ** 2
        signal = evidence.signal * evidence.spectrum_ratio(length, _LONG * self._width)
        # It is judged within the planes, since a thin stack can look smooth across them.
        wanted, found = ((x * resolved).sum((-2, -1), True) for x in (evidence.ours, signal))
        signal = signal * wanted.clamp_min(0) / found.clamp_min(1e-20)
        more = evidence.step(-frequencies, resolved, _BLUR_DAMPING, signal)
        more -= _BENEFIT_OF_DOUBT / evidence.freedom
        self.steepness += _STEEPNESS_RATE * (blur + more - self.steepness)
        blur = _clip(blur + _clip(more, -_BLUR_STEP, _BLUR_STEP), 0, _MOST_SMOOTHING)
        values, keep = {"smoothing": seen.cell * math.sqrt(blur)}, 1.0

        if "length" in self._learnt:
            slopes = evidence.spectrum_ratio((1 + _DIFFERENCE) * length, length).log() / _DIFFERENCE
            step = evidence.step(slopes, resolved, _LENGTH_DAMPING, evidence.signal)
            new = length * math.exp(_clip(step, -_LENGTH_STEP, _LENGTH_STEP))
            longest = (_LONGEST_TEXTURE if self._texture else _LONGEST) * self._width
            new = _clip(new, _SHORTEST * self._grid.pixel_size, longest)
            moved = evidence.signal * evidence.spectrum_ratio(length, new)
            keep = float(moved.sum() / evidence.signal.sum().clamp_min(1e-20)) or 1.0
            values["length"] = new
        ratio, centre = self._variance_ratio(1.0), z.mean(0)
        values["variance"] = max(self._now["variance"] * ratio * keep, _LEAST_VARIANCE)
        return values, centre + (z - centre) * ratio**_SPREAD_POWER

    def _variance_ratio(self, share: float) -> float:
        """A damped step toward Σ m²/v = share Σ γ."""
        if "variance" not in self._learnt:
            return 1.0
        guesses, evidence = _FIRST_GUESS * self._doubt, self.evidence
        signal = float(evidence.signal.sum())
        signal += guesses * self._first_variance / self._now["variance"]
        return _damped(signal / (share * evidence.our_freedom + guesses), _VARIANCE_POWER)

    def _edges(self, z: Tensor, seen: _Object) -> tuple[Values, Tensor]:
        eased, now = self.taken + 1 - _EDGES.start, self._now
        sharpness = _clip((_SMOOTH - self.steepness) / (_SMOOTH - _SHARP), 0, 1)
        sharpness *= max(1 - 2 * self._doubt, 0)
        handed = sharpness * min(1, eased / _EASE) if "edge_weight" in self._learnt else 0.0
        values: Values = {}
        stretch = 1.0
        if "unit" in self._learnt and eased <= _EASE:
            factor = _SHARP_UNIT ** (sharpness / _EASE)
            values["unit"] = now["unit"] * factor
            z, stretch = self._in_another_unit(z, seen.inside, factor)
        ratio = self._variance_ratio(1 + (_MATERN_SHARE - 1) * handed)
        values["variance"] = max(now["variance"] * ratio * stretch**2, _LEAST_VARIANCE)

        edges: Any = self._posterior.terms["edges"]
        crowding = _crowding(self.guide, seen.inside)
        window = seen.cell * (_WINDOW[0] + _WINDOW[1] * crowding)
        values["links"] = edges.links_for(self.guide, seen.inside, window, _CONTRAST)
        # Crowded edges at a coarse resolution hint at more detail below it: smooth less.
        less = (_CROWDED[0] + _CROWDED[1] * crowding**2) * seen.coarseness
        share = handed * max(_EDGE_SHARES[1] - less, _EDGE_SHARES[0])
        roughness = float(edges.roughness(z.mean(0, keepdim=True), values["links"]))
        wanted = min(share * self.evidence.our_freedom / max(roughness, 1e-9), _MOST_WEIGHT)
        old = now["edge_weight"] / stretch**2
        values["edge_weight"] = old * _damped(wanted / old, _WEIGHT_POWER) if old else wanted
        return values, z

    def _in_another_unit(self, z: Tensor, inside: Tensor, factor: float) -> tuple[Tensor, float]:
        """The z of the same activity under a softplus, and how much it is stretched."""
        centre = z.mean(0)
        points = torch.stack([centre, centre + _DIFFERENCE, self.guide]).clamp_min(-30)
        moved, nudged, self.guide = inverse_softplus(softplus(points) / factor)
        slope = ((nudged - moved) / _DIFFERENCE).clamp_min(1)
        return moved + (z - centre) * slope, float((slope * inside).sum() / inside.sum())


def _crowding(image: Tensor, inside: Tensor) -> float:
    """The median slope in the object over the mean: near 0 if it is flat between its edges."""
    slopes = torch.hypot(image.diff(dim=-2)[..., 1:], image.diff(dim=-1)[..., 1:, :])
    slopes = slopes[inside[..., 1:, 1:] >= 1]
    return min(float(slopes.median() / slopes.mean()), 1.0) if slopes.sum() > 0 else 1.0


def _damped(ratio: float, power: float) -> float:
    return _clip(ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** power


def _clip(x: float, least: float, most: float) -> float:
    return min(max(x, least), most)
