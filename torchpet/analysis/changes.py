"""The change in regions from one posterior to another, which is independent of it."""

import math

import numpy as np

from torchpet.analysis.diagnostics import marginals

_LEAST_PAIRS = 8000  # short runs are paired several times over, which steadies the intervals


def change_statistics(a: np.ndarray, b: np.ndarray, threshold: float) -> dict[str, np.ndarray]:
    """Columns with a row for each region, from its draws ``(chain, draw, region)`` in each run.

    The draws are paired at random. Runs of one seed share their random numbers, so pairs in
    step would move together, and the intervals would be too narrow.
    """
    a, b = (x.reshape(-1, x.shape[-1]).astype(np.float64) for x in (a, b))
    columns = {"mean_a": a.mean(0), "mean_b": b.mean(0)}
    random, pairs = np.random.default_rng(0), max(len(a), len(b), _LEAST_PAIRS)

    def shuffled(x: np.ndarray) -> np.ndarray:
        rounds = [random.permutation(len(x)) for _ in range(math.ceil(pairs / len(x)))]
        return x[np.concatenate(rounds)[:pairs]]

    a, b = shuffled(a), shuffled(b)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = b / a
    # The ratio's mean is ruled by the draws in which a cold region is near 0; its median is not.
    centres = {"difference": columns["mean_b"] - columns["mean_a"], "ratio": np.median(ratio, 0)}
    for name, values in (("difference", b - a), ("ratio", ratio)):
        found = marginals(values[None])
        columns[name] = centres[name]
        columns |= {f"{name}_{key}": found[key] for key in ("sd", "hpdi_low", "hpdi_high")}
    up, down = (b > a * (1 + threshold)).mean(0), (b < a * (1 - threshold)).mean(0)
    return columns | {"p_increase": up, "p_decrease": down, "p_change": up + down}
