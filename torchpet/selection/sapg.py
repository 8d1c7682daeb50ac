"""The TV weight of greatest marginal likelihood, by stochastic approximation (SAPG)."""

import math
import warnings

import torch

from torchpet.errors import InputWarning
from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.model.unknowns import Position, Unknowns
from torchpet.sampling.chains import Chains
from torchpet.sampling.warm_up import Choice, Stage, Values
from torchpet.selection.admissible import (
    CUT_SHORT,
    LADDER,
    LEAST,
    MOST,
    AdmissibleSearch,
    admissible,
    following,
)

_SETTLE, _UPDATES = 12, 48  # steps: for the prior's chains to leave the posterior, then of λ
_DECAY = 0.8  # of the steps with each turn: within (0.5, 1], as stochastic approximation needs
_VARIANCE_RATE = 0.25  # of the running mean of the gradient's variance
_LONGEST_STEP = 0.3  # in log λ
_NEGLIGIBLE = 0.01  # a λ below this share of the search's scale counts as zero


class SAPG(Stage):
    """Climbs d log p(y | λ) / dλ = E_prior[TV] - E_posterior[TV], within the admissible λ.

    A second batch of chains samples the prior. Steps are in log λ. The gradient is measured in its
    own standard errors and clipped at two, so no gain has to suit the problem. Steps shrink as
    n^-0.8, where n counts the changes of direction, and the second half of the path is averaged.
    """

    stateful = ("prior_chains", "intervals", "bounds", "path", "variance", "slope", "turns")
    learns = True

    def __init__(self, posterior: Posterior, search: AdmissibleSearch) -> None:
        super().__init__(search.chains, _SETTLE + _UPDATES)
        self._tv, self._search, self.notes = posterior.prior.tv_term, search, [CUT_SHORT]
        self.prior_chains = following(Target(posterior, data=False, unknowns=Unknowns(None)))
        self.intervals: list[list[float]] = []
        self.bounds: list[float] = []
        self.path: list[float] = []
        self.variance, self.slope, self.turns = 0.0, 0.0, 1

    @property
    def all_chains(self) -> list[Chains]:
        return [self.chains, self.prior_chains]

    def first_values(self) -> Values:
        search = self._search
        self.intervals = admissible(search.weights, search.p_values)
        spans = self.intervals or [[0.0, LADDER[-1] * search.scale]]
        high = max(spans[-1][1], _NEGLIGIBLE * search.scale)
        self.bounds = [max(spans[0][0], _NEGLIGIBLE * search.scale), high]
        return self._toward(math.sqrt(max(self.bounds[0], min(search.scale, high / 2)) * high))

    def begin(self, position: Position, after: Chains | None) -> None:
        self.chains.move(position)
        self.prior_chains.start(position)

    def advance(self, generator: torch.Generator) -> Choice:
        info = self.chains.step(generator)
        if self.chains.whites:  # the prior's terms may depend on them
            self.prior_chains.target = self.prior_chains.target.given(self.chains.whites)
            self.prior_chains.move(self.prior_chains.position)
        self.prior_chains.step(generator)
        free, fitted = (self._tv.unweighted(c.state.z) for c in (self.prior_chains, self.chains))
        variance = float(free.var() + fitted.var()) / len(free)  # of the gradient
        self.variance += (variance - self.variance) * (_VARIANCE_RATE if self.variance else 1)
        values: Values = {}
        if self.taken >= _SETTLE:
            slope, weight = float(free.mean() - fitted.mean()), self.path[-1]
            self.turns += slope * self.slope < 0
            self.slope = slope
            share = _within(slope / (2 * math.sqrt(self.variance) or 1.0), [-1, 1])
            values = self._toward(weight * math.exp(_LONGEST_STEP * share * self.turns**-_DECAY))
        return Choice(info, self._choose() if self.taken == self.steps - 1 else values)

    def _toward(self, weight: float) -> Values:
        self.path.append(_within(weight, self.bounds))
        self.curves = {"tv_weight by SAPG step": [list(range(len(self.path))), self.path]}
        return {"tv": {"tv_weight": self.path[-1]}}

    def _choose(self) -> Values:
        late = self.path[-_UPDATES // 2 :]
        best = math.exp(sum(map(math.log, late)) / len(late))
        spans = self.intervals or [[0.0, self.bounds[1]]]
        if spans[0][0] == 0 and best < 1.5 * self.bounds[0]:
            chosen = 0.0
        else:
            # If the maximum lies in a gap, the log likelihood falls off about as r - log r.
            ends = [max(_within(best, span), self.bounds[0]) for span in spans]
            chosen = min(ends, key=lambda end: end / best - math.log(end / best))
        rule, used = f"{LEAST} ≤ p_b ≤ {MOST}", f"tv_weight={chosen:.3g} was used"
        if self.intervals:
            ranges = " and ".join(f"{low:.3g} to {high:.3g}" for low, high in spans)
            self.notes = [
                f"The admissible TV weights ({rule}) are {ranges}. {used}, which has the greatest "
                "marginal likelihood among them."
            ]
        else:
            self.notes = [
                f"No TV weight is admissible ({rule}), so check the model. {used}, which has the "
                "greatest marginal likelihood."
            ]
            warnings.warn(self.notes[0], InputWarning, stacklevel=2)
        return {"tv": {"tv_weight": chosen}}


def _within(value: float, bounds: list[float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
