"""What a check finds, and the three kinds of statistic. Each is put on the normal scale."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

#: The most that a check may fire on a right model, over all the places where it looks.
FALSE_ALARMS = 0.0005


class Score(NamedTuple):
    """An error's estimated ``size``, and ``z``, its evidence as a two-sided normal deviate.

    An error below ``least`` is no alarm however sure it is, since no model is exact.
    """

    size: float
    z: float
    least: float
    where: str = ""
    false_alarm_rate: float = FALSE_ALARMS

    def record(self) -> dict[str, Any]:
        """As the summary holds it."""
        p = math.erfc(self.z / math.sqrt(2))
        flagged = bool(p < self.false_alarm_rate and abs(self.size) >= self.least)
        figures = {name: float(getattr(self, name)) for name in ("size", "z", "least")}
        return self._asdict() | figures | {"p": p, "flagged": flagged}


def best_of(z: float, places: float) -> float:
    """Bonferroni's allowance for having looked in many places. Half a place is one side."""
    log_tail = min(float(special.log_ndtr(-z)) + math.log(places), math.log(0.5))
    return abs(float(special.ndtri_exp(log_tail)))


def along(direction: np.ndarray, residual: np.ndarray, weights: np.ndarray, least: float) -> Score:
    """The weighted least-squares fit of a residual by one direction."""
    weighted = weights * direction
    information = float((weighted * direction).sum(dtype=np.float64)) or math.inf
    score = float((weighted * residual).sum(dtype=np.float64))
    return Score(score / information, abs(score) / math.sqrt(information), least)


def deviance_residual(excess: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The root of Poisson's deviance, with half a count off the excess for continuity."""
    counts = (mean + np.sign(excess) * (np.abs(excess) - 0.5).clip(0)).clip(0)
    return np.sqrt(2 * special.kl_div(counts, mean).clip(0))


def scatter(
    pattern: np.ndarray, excess: np.ndarray, mean: np.ndarray, weights: np.ndarray, least: float
) -> Score:
    """Whether squared residuals have an ``excess`` like that of errors of size * ``pattern``.

    The null law is the gamma with the first three cumulants of Poisson counts' squares.
    """
    shape = (pattern * weights) ** 2
    variance = float((shape**2 * (2 * mean**2 + mean)).sum())
    third = float((shape**3 * (8 * mean**3 + 22 * mean**2 + mean)).sum())
    total = float((shape * excess).sum())
    if not (total > 0 and third > 0):
        return Score(0.0, 0.0, least)
    order, ratio = 4 * variance**3 / third**2, total * third / (2 * variance**2)
    z = math.sqrt(2 * order * max(ratio - math.log1p(ratio), 0))
    return Score(math.sqrt(total / (shape * pattern**2).sum()), best_of(z, 0.5), least)
