"""Learning the prior's Gaussian part from the scan, by the evidence."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpet.model.gaussian import squared_frequencies
from torchpet.model.links import links_for
from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.sampling.warm_up import Choice, Stage
from torchpet.selection.evidence import Evidence, resolution
from torchpet.selection.image_weight import UNRELATED, image_weight
from torchpet.selection.mirrored import FALLING, mirrored_chains

# The schedule, in steps counted from 0. Nothing is learnt while the chains fall.
_LEAST_STEPS, _MOST_STEPS = 24, 60
_EDGES_FROM, _EASE = 9, 3  # the edge term comes in over three steps, once there is a guide
_IMAGE_TEST = 17  # whether the activity follows an MR image, just before a refit
_REFITS = (FALLING, 10, 18, 29)  # of the unknowns' coordinates
_SPAN = 3  # steps whose mean is set against that of the three before
_SETTLED = 0.06  # of the log of a scale, per span: 3% of an sd. Noise in Σγ adds 1/√Σγ to it

# Fitted by the CRPS on generated objects: see docs/method.md.
# A cell is the side of a patch of the object that holds one determined value.
_MATERN_SHARE, _EDGE_SHARE = 0.2, 1.05  # of Σγ, for the energies at the mean
_BEND_SHARES = (0.15, 0.5)  # of the edge term's, at the least and the most
_COARSE = 300  # determined values, below which both fall: more detail is unresolved
_TYPICAL_LINK = 0.2  # the W that the two parts' shares of a mode are reckoned with
_WINDOW = 0.3  # cells, over which the structure tensor is averaged
_LEAST_WINDOW = 0.8  # pixels, or the crest of a thin ridge would count as flat

_INSIDE = 0.2  # of the typical activity, from which a pixel counts as wholly in the object
_MOST_SMOOTHING = 0.1  # the blur's variance in cells²: more would rule out unresolved detail
_BENEFIT_OF_DOUBT = 6  # over Σγ, off the blur: with few counts, err to the sharper side
_LONG = 0.1  # of the grid's width: the length that the blur is judged against
_RESOLVED = 20  # modes count by exp(-(k cell)² / this), since the finer ones hold only noise
_LITTLE = 60  # determined values, below which the scan says little about its own prior
_FIRST_GUESS = 20  # determined values that the first variance counts for, in such a scan

# Damping. The chains lag behind the hyperparameters, so whole steps would overshoot.
_GUIDE_RATE = 0.7  # of the running mean
_VARIANCE_POWER, _WEIGHT_POWER, _LARGEST_RATIO = 0.8, 1.0, 2.0
_BLUR_STEP, _LENGTH_STEP = 0.02, 0.15  # at most: in cells², and in log length
_BLUR_DAMPING, _LENGTH_DAMPING = 1.0, 0.1  # added to the scoring steps' curvature
_SPREAD_POWER = 0.4  # the chains' spread follows the prior's sd, less for the determined modes
_DIFFERENCE = 0.05  # for the derivative in log length

# Bounds, far from any sound value.
_SHORTEST, _LONGEST = 0.25, 0.3  # the length: of a pixel, and of the grid's width
_LONGEST_TEXTURE = 0.05  # broader variation would only trade against the structures' levels
_LEAST_VARIANCE, _MOST_WEIGHT = 1e-4, 1e4

UNSETTLED = (
    f"The learning had not settled after {_MOST_STEPS} steps, so the prior may not suit the scan. "
    "See the hyperparameters in TensorBoard, and give those that drift."
)

Values = dict[str, Any]


class _Object(NamedTuple):
    """How much of each pixel is in the object, the cell, and each mode's (k cell)²."""

    inside: Tensor
    cell: float
    frequencies: Tensor

    @property
    def resolved(self) -> Tensor:
        return torch.exp(-self.frequencies / _RESOLVED)


class EmpiricalBayes(Stage):
    """Alternates a step of the chains with a step of the hyperparameters, until they settle.

    Matérn's variance, length and mean rise to the top of the evidence, and so does the smoothing
    if there is no edge term. If there is one, it takes over, and follows the chains' mean.
    """

    stateful = ("evidence", "guide", "steps", "trail")
    learns = True

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._grid = posterior, posterior.prior.grid
        self._learnt = posterior.learnt
        self._learnt |= set() if posterior.anatomy is None else posterior.anatomy.learnt
        if "variance" in self._learnt and "edge_weight" not in self._learnt:
            self._learnt |= posterior.reparametrization.learnt
        self._first_variance = posterior.prior.hyperparameters["variance"]
        self._target = Target(
            posterior, keep=lambda term: term.joins_learning, unknowns=posterior.learning_unknowns()
        )
        super().__init__(mirrored_chains(self._target, _MOST_STEPS, _REFITS), _LEAST_STEPS)
        self._width = max(self._grid.shape[-2:]) * self._grid.pixel_size
        self._texture = posterior.anatomy is not None and posterior.anatomy.leaves_only_texture
        self.evidence, self.guide = Evidence(self._target), posterior.start[0]
        self.trail: list[float] = []  # the log of the prior's scale in the last steps

    def advance(self, generator: torch.Generator) -> Choice:
        info = self.chains.step(generator)
        if self.taken < FALLING:
            return Choice(info)
        z = self.chains.state.z
        self.evidence.observe(z, self.chains.state.gradient)
        self.guide = self.guide.lerp(z.mean(0), _GUIDE_RATE)
        seen, values = self._object(z), {"mean": float(z.mean())}
        late = self.taken >= _EDGES_FROM
        if late and "links" in self._learnt:
            values |= self._edges(z, seen)
        if not (late and "edge_weight" in self._learnt):
            spectrum, z = self._spectrum(z, seen)
            values |= spectrum
        if self.taken == _IMAGE_TEST and "image_weight" in self._learnt:
            values["image_weight"] = image_weight(self.chains)
            self.notes += [UNRELATED] * (not values["image_weight"])
        self._go_on_or_end(seen)
        values = {name: value for name, value in values.items() if name in self._learnt}
        return Choice(info._replace(gradients=info.gradients + 1), values, {"z": z})

    @property
    def _now(self) -> dict[str, float]:
        posterior = self._posterior
        edges = posterior.terms.get("edges")
        weights = {} if edges is None else edges.hyperparameters
        return posterior.hyperparameters | posterior.prior.hyperparameters | weights

    @property
    def _doubt(self) -> float:
        """0 for an ordinary scan, rising to 1 for one that determines nothing."""
        return max(1 - self.evidence.freedom / _LITTLE, 0)

    def _object(self, z: Tensor) -> _Object:
        grid, typical = self._grid, self._posterior.reparametrization.typical
        inside = (self._posterior.activity(z).mean(0) / (_INSIDE * typical)).clamp(1e-6, 1)
        area = float(inside.sum()) / math.prod(grid.shape[:-2]) * grid.pixel_size**2
        cell = resolution(grid, area, self.evidence.freedom)
        return _Object(inside, cell, squared_frequencies(grid).to(z) * cell**2)

    def _go_on_or_end(self, seen: _Object) -> None:
        """Settled is when the scale stays put: Matérn's, or the edge term's at the resolution."""
        now, wave = self._now, (math.pi / seen.cell) ** 2
        precision = 1 / now["variance"]
        if "edge_weight" in self._learnt:
            bent = now["bend_weight"] * _TYPICAL_LINK * wave * self._grid.pixel_size**2
            precision = now["edge_weight"] + bent or precision
        self.trail = [*self.trail, math.log(precision)][-2 * _SPAN :]
        if self.taken + 1 < self.steps:
            return
        drift = abs(sum(self.trail[_SPAN:]) - sum(self.trail[:_SPAN])) / _SPAN
        if drift > _SETTLED + self.evidence.freedom**-0.5:
            if self.steps < _MOST_STEPS:
                self.steps += 1
                return
            self.notes.append(UNSETTLED)
        if self._doubt > 0 and not self._texture:
            self.notes.append(
                f"The counts determine only about {self.evidence.freedom:.0f} values, too few to "
                "learn the prior well. The intervals depend on its settings and may be too narrow."
            )

    def _spectrum(self, z: Tensor, seen: _Object) -> tuple[Values, Tensor]:
        evidence, length = self.evidence, self._now["length"]
        values, keep = {"smoothing": self._smoothing(seen)}, 1.0
        if "length" in self._learnt:
            slopes = evidence.spectrum_ratio((1 + _DIFFERENCE) * length, length).log() / _DIFFERENCE
            step = evidence.step(slopes, seen.resolved, _LENGTH_DAMPING, evidence.signal)
            new = length * math.exp(_clip(step, -_LENGTH_STEP, _LENGTH_STEP))
            longest = (_LONGEST_TEXTURE if self._texture else _LONGEST) * self._width
            new = _clip(new, _SHORTEST * self._grid.pixel_size, longest)
            moved = evidence.signal * evidence.spectrum_ratio(length, new)
            keep = float(moved.sum() / evidence.signal.sum().clamp_min(1e-20)) or 1.0
            values["length"] = new
        ratio, centre = self._variance_ratio(1.0), z.mean(0)
        values["variance"] = max(self._now["variance"] * ratio * keep, _LEAST_VARIANCE)
        return values, centre + (z - centre) * ratio**_SPREAD_POWER

    def _smoothing(self, seen: _Object) -> float:
        """A step of the blur, judged against a long length.

        A short one with a blur fits sharp, thin structures too, but would wrongly rule out all
        detail finer than the resolution.
        """
        if "smoothing" not in self._learnt:
            return 0.0
        evidence, now, resolved = self.evidence, self._now, seen.resolved
        signal = evidence.signal * evidence.spectrum_ratio(now["length"], _LONG * self._width)
        # It is judged within the planes, since a thin stack can look smooth across them.
        wanted, found = ((x * resolved).sum((-2, -1), True) for x in (evidence.ours, signal))
        signal = signal * wanted.clamp_min(0) / found.clamp_min(1e-20)
        more = evidence.step(-seen.frequencies, resolved, _BLUR_DAMPING, signal)
        more = _clip(more - _BENEFIT_OF_DOUBT / evidence.freedom, -_BLUR_STEP, _BLUR_STEP)
        blur = _clip((now["smoothing"] / seen.cell) ** 2 + more, 0, _MOST_SMOOTHING)
        return seen.cell * math.sqrt(blur)

    def _variance_ratio(self, share: float) -> float:
        """A damped step toward Σ m²/v = share Σ γ."""
        if "variance" not in self._learnt:
            return 1.0
        guesses, evidence = _FIRST_GUESS * self._doubt, self.evidence
        signal = float(evidence.signal.sum())
        signal += guesses * self._first_variance / self._now["variance"]
        return _damped(signal / (share * evidence.our_freedom + guesses), _VARIANCE_POWER)

    def _edges(self, z: Tensor, seen: _Object) -> Values:
        """New links, and a step of each weight toward its share of Σγ."""
        now = self._now
        edges: Any = self._posterior.terms["edges"]
        window = max(_WINDOW * seen.cell, _LEAST_WINDOW * self._grid.pixel_size)
        links = links_for(self.guide, self._grid, seen.inside, window)
        handed = min((self.taken + 1 - _EDGES_FROM) / _EASE, 1) * max(1 - 2 * self._doubt, 0)
        ratio = self._variance_ratio(_MATERN_SHARE**handed)
        values: Values = {"links": links, "variance": max(now["variance"] * ratio, _LEAST_VARIANCE)}
        bend, whole = self._bend_share(seen), handed * _EDGE_SHARE * self.evidence.our_freedom
        shares = {"edge_weight": (1 - bend) * whole, "bend_weight": bend * whole}
        for name, roughness in edges.roughness(z.mean(0), links).items():
            wanted, old = min(shares[name] / max(roughness, 1e-9), _MOST_WEIGHT), now[name]
            values[name] = old * _damped(wanted / old, _WEIGHT_POWER) if old else wanted
        return values

    def _bend_share(self, seen: _Object) -> float:
        """The evidence gives a part of the prior its share of each mode's precision, times γ."""
        slope, bend = self._now["edge_weight"], self._now["bend_weight"]
        least, most = (x * min(self.evidence.freedom / _COARSE, 1) for x in _BEND_SHARES)
        if not bend or self.taken < _EDGES_FROM + _EASE:
            return (least + most) / 2 * (bend > 0 or "bend_weight" in self._learnt)
        bent = bend * _TYPICAL_LINK * seen.frequencies * (self._grid.pixel_size / seen.cell) ** 2
        weights = self.evidence.ours * seen.resolved
        ours = (weights * bent / (slope + bent).clamp_min(1e-20)).sum()
        return _clip(float(ours / weights.sum().clamp_min(1)), least, most)


def _damped(ratio: float, power: float) -> float:
    return _clip(ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** power


def _clip(x: float, least: float, most: float) -> float:
    return min(max(x, least), most)
