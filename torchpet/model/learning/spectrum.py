"""Learning the Gaussian: its variance and its length climb the evidence, and its mean follows z."""

import math

from torchpet.model.component import Component
from torchpet.model.learning.observation import Observation, Phase
from torchpet.model.learning.update import Drift, Proposal, Update, limited

_FIRST_GUESS = 20  # degrees of freedom that the first variance counts for, if the scan has none
_DAMPING = 0.8  # the power of the variance's steps, since the chains lag behind it
_SPREAD_POWER = 0.4  # the chains' spread follows the prior's sd, less for the determined modes
_NEAR_THE_TOP = 0.5  # in the log evidence: a length that close to the best is within one sd of it
_CLOSE = 0.15  # in log length: many counts tell it better than the chains' noise lets us find it
_AVERAGING = 0.25  # the power of its steps once it is there, which averages out their noise
_TOLERANCE = 0.02  # of the search, in log length

# Bounds, far from any sound value.
_SHORTEST, _LONGEST = 0.25, 0.3  # the length: of a pixel, and of the grid's width
_LONGEST_TEXTURE = 0.05  # broader variation would only trade against the structures' levels
_LEAST_VARIANCE = 1e-4


class MeanUpdate(Update):
    """The prior's mean follows that of z. The first image gives it well enough to do without."""

    starts_learning = False

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        return Proposal({"mean": float(seen.position["z"].mean())})


class SpectrumUpdate(Update):
    """Learns the ``variance`` and the ``length`` of a prior, or either.

    Once a term has taken over, the length stays, and the variance aims at the fraction of Σγ that
    is left. ``is_texture`` says that the field only varies within labelled structures.
    """

    stateful = ("drift", "log_scale")

    def __init__(self, prior: Component, is_texture: bool) -> None:
        self._prior, self._is_texture = prior, is_texture
        self._first_variance = prior.hyperparameters["variance"]
        self.drift = Drift()
        self.log_scale = 0.0  # how far the determined modes' ln v has moved, on average

    def propose(self, seen: Observation, gaussian_fraction: float | None) -> Proposal:
        now, evidence = self._prior.hyperparameters, seen.evidence
        ratio = self._variance_ratio(seen, gaussian_fraction or 1.0)
        if gaussian_fraction is not None:
            return Proposal(self._variance(now["variance"] * ratio))
        values, variance, is_at_top = {}, now["variance"] * ratio, True
        if "length" in self._prior.learnt:
            length, gain = self._best_length(seen)
            is_close = abs(math.log(length / now["length"])) < _CLOSE
            is_at_top = gain < _NEAR_THE_TOP or is_close
            if seen.phase > Phase.GAUSSIAN:
                length = now["length"] * limited(length / now["length"]) ** _AVERAGING
            values["length"], ratios = length, evidence.spectrum_ratio(length)
            # The variance makes up for the new length, so that Σ m²/v stays as it is.
            signal = evidence.signal
            variance *= float((signal / ratios).sum() / signal.sum().clamp_min(1e-20)) or 1.0
            moved = float((evidence.expected_signal * ratios.log()).sum())
            self.log_scale += moved / evidence.built_in_dof
        values |= self._variance(variance)
        self.log_scale += math.log(values.get("variance", now["variance"]) / now["variance"])
        is_steady = self.drift.has_stopped(-self.log_scale, seen)
        is_settled = is_at_top if seen.phase == Phase.GAUSSIAN else is_steady
        z = seen.position["z"]
        spread = z.mean(0) + (z - z.mean(0)) * ratio**_SPREAD_POWER
        return Proposal(values, is_settled, spread)

    def closing_notes(self, seen: Observation) -> list[str]:
        if not seen.scarcity or self._is_texture:
            return []
        return [
            f"The counts determine only about {seen.evidence.effective_dof:.0f} values, too few to "
            "learn the prior well. The intervals depend on its settings and may be too narrow."
        ]

    def _variance(self, variance: float) -> dict[str, float]:
        is_learnt = "variance" in self._prior.learnt
        return {"variance": max(variance, _LEAST_VARIANCE)} if is_learnt else {}

    def _variance_ratio(self, seen: Observation, fraction: float) -> float:
        """A damped step toward Σ m²/v = fraction Σ γ."""
        if "variance" not in self._prior.learnt:
            return 1.0
        guessed = _FIRST_GUESS * seen.scarcity
        signal = float(seen.evidence.signal.sum())
        signal += guessed * self._first_variance / self._prior.hyperparameters["variance"]
        return limited(signal / (fraction * seen.evidence.built_in_dof + guessed)) ** _DAMPING

    def _best_length(self, seen: Observation) -> tuple[float, float]:
        """The length of greatest evidence with m and γ as they are, and the gain in its logarithm.

        If each mode's v is multiplied by r, the log evidence changes by about
        ½ Σ [(1 - 1/r) m²/v - γ ln r]. That has the exact derivative at r = 1, so repeating the step
        ends at the evidence's own top. A variance that is learnt takes its best value at each
        length.
        """
        from scipy.optimize import minimize_scalar

        evidence, grid, length = seen.evidence, seen.grid, self._prior.hyperparameters["length"]
        signal, dof = (
            (x * seen.resolved).double()
            for x in (evidence.signal, evidence.bounded_expected_signal())
        )
        if not (dof.sum() > 1 and signal.sum() > 0):
            return length, 0.0

        def loss(log_length: float) -> float:
            ratios = evidence.spectrum_ratio(math.exp(log_length)).double()
            if "variance" in self._prior.learnt:
                ratios = ratios * (signal / ratios).sum() / dof.sum()
            return float((signal / ratios + dof * ratios.log()).sum()) / 2

        width = max(grid.shape[-2:]) * grid.pixel_size
        longest = (_LONGEST_TEXTURE if self._is_texture else _LONGEST) * width
        bounds = [math.log(min(_SHORTEST * grid.pixel_size, longest)), math.log(longest)]
        best = minimize_scalar(loss, bounds=bounds, options={"xatol": _TOLERANCE})
        length = min(max(length, math.exp(bounds[0])), longest)  # a first guess may lie beyond them
        gain = loss(math.log(length)) - float(best.fun)
        return (math.exp(best.x), gain) if gain > 0 else (length, 0.0)
