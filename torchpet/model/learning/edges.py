"""Learning the edge term: its links follow the chains' mean, and its weights the evidence."""

import math
from collections.abc import Callable

from torch import Tensor

from torchpet.model.component import Component
from torchpet.model.learning.level import log_level, next_exponent
from torchpet.model.learning.observation import Observation, Phase
from torchpet.model.learning.texture import Textures
from torchpet.model.learning.update import Drift, Proposal, Update, clip, limited
from torchpet.model.links import links_for

# Fitted by the CRPS on generated objects: see docs/method.md.
_GAUSSIAN_FRACTION, _EDGE_FRACTION = 0.2, 1.05  # of Σγ, for twice the energies at the mean
_BEND_FRACTIONS = (0.15, 0.5)  # of the edge term's, at the least and the most
_COARSE = 300  # effective degrees of freedom, below which both fall: more detail is unresolved
_TYPICAL_LINK = 0.2  # the W that the two parts' precisions in a mode are reckoned with
_WINDOW = 0.3  # cells, over which the structure tensor is averaged
_LEAST_WINDOW = 0.8  # pixels, or the crest of a thin ridge would count as flat

_RAMP = 3  # steps, over which the term takes over from the Gaussian
_GUIDE_RATE = 0.7  # of the running mean
_MOST_WEIGHT = 1e4  # far from any sound value


class EdgeUpdate(Update):
    """Learns the ``links`` of an edge term, and those of its weights that are not given.

    The links come from a guide image, which is a running mean of z. If ``edge_weight`` is learnt,
    the term takes most of Σγ over from the Gaussian, and a volume's links weaken with the
    activity's level by an ``exponent``. With labels, each structure has a scale instead.
    ``roughness`` gives what each weight multiplies at each
    pixel, for an image and some links.
    """

    stateful = ("guide", "drift", "exponent", "textures")

    def __init__(
        self, edges: Component, roughness: Callable[[Tensor, Tensor], dict[str, Tensor]]
    ) -> None:
        self._edges, self._roughness = edges, roughness
        self.guide: Tensor | None = None
        self.drift, self.exponent = Drift(), 0.0
        self.textures = Textures()

    def leaves_to_gaussian(self, seen: Observation) -> float | None:
        if seen.phase < Phase.STRUCTURE or "edge_weight" not in self._edges.learnt:
            return None
        return _GAUSSIAN_FRACTION ** _taken_over(seen)

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        mean = seen.position["z"].mean(0)
        self.guide = mean if self.guide is None else self.guide.lerp(mean, _GUIDE_RATE)
        if seen.phase < Phase.STRUCTURE:
            return Proposal()
        window = max(_WINDOW * seen.cell, _LEAST_WINDOW * seen.grid.pixel_size)
        if (structures := seen.structures) is None:
            scale: Tensor | None = (-self.exponent * (logs := log_level(seen))).exp()
        else:
            scale = self.textures.scale(structures)
        links = links_for(self.guide, seen.grid, seen.inside, window, scale)
        roughness = self._roughness(mean, links)
        weights = self._weights(seen, {k: float(x.double().sum()) for k, x in roughness.items()})
        if weights.get("edge_weight"):
            first, *rest = (weight * roughness[name] for name, weight in weights.items())
            energy, dof = sum(rest, first), seen.evidence.local_dof
            if structures is not None:
                self.textures.observe(seen, structures, energy)
            elif seen.grid.is_volume:
                self.exponent = next_exponent(self.exponent, logs, energy, dof)
        is_settled = self._is_settled(seen) and (
            self.textures.is_settled or seen.phase < Phase.REFINEMENT
        )
        return Proposal({"links": links, **weights}, is_settled)

    def _weights(self, seen: Observation, roughness: dict[str, float]) -> dict[str, float]:
        """A step of each weight toward the value at which its energy has its part of Σγ."""
        whole = _taken_over(seen) * _EDGE_FRACTION * seen.evidence.built_in_dof
        bend, weights = self._bend_fraction(seen), {}
        for name, dof in (("edge_weight", (1 - bend) * whole), ("bend_weight", bend * whole)):
            if name in self._edges.learnt:
                wanted = min(dof / max(roughness[name], 1e-9), _MOST_WEIGHT)
                old = self._edges.hyperparameters[name]
                weights[name] = old * limited(wanted / old) if old else wanted
        return weights

    def _bend_fraction(self, seen: Observation) -> float:
        """The evidence gives a part of the prior its fraction of each mode's precision, times γ."""
        now = self._edges.hyperparameters
        slope, bend = now["edge_weight"], now["bend_weight"]
        least, most = (x * min(seen.evidence.effective_dof / _COARSE, 1) for x in _BEND_FRACTIONS)
        if not bend or (seen.phase == Phase.STRUCTURE and seen.step < _RAMP):
            return (least + most) / 2 * (bend > 0 or "bend_weight" in self._edges.learnt)
        in_pixels = seen.squared_frequencies * (seen.grid.pixel_size / seen.cell) ** 2
        bent = bend * _TYPICAL_LINK * in_pixels
        dof = seen.evidence.expected_signal * seen.resolved
        own = (dof * bent / (slope + bent).clamp_min(1e-20)).sum()
        return clip(float(own / dof.sum().clamp_min(1)), least, most)

    def _is_settled(self, seen: Observation) -> bool:
        """Whether the term's precision at the resolution stays put. Only the last phase waits."""
        now, wavenumber = self._edges.hyperparameters, math.pi / seen.cell * seen.grid.pixel_size
        precision = now["edge_weight"] + now["bend_weight"] * _TYPICAL_LINK * wavenumber**2
        if not precision:
            return True
        return self.drift.has_stopped(math.log(precision), seen) or seen.phase < Phase.REFINEMENT


def _taken_over(seen: Observation) -> float:
    """From 0 to 1 as the term comes in. It stays out if the counts could not show any edges."""
    ramp = min((seen.step + 1) / _RAMP, 1) if seen.phase == Phase.STRUCTURE else 1
    return ramp * max(1 - 2 * seen.scarcity, 0)
