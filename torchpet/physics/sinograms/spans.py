"""Whether the sinograms of a span are sums over their pairs of rings, or means."""

import numpy as np

from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.sinograms.layout import Segment, Sinograms

_NEAR, _SURE = 0.35, 4  # a slope's distance from one answer, and its errors from the other


def pair_weights(prompts: Sinograms, segment: Segment, summed: bool) -> np.ndarray:
    """What multiplies the factors of each sinogram: its ring pairs, if they are ``summed``."""
    pairs = segment.pairs(prompts.rings) if summed else np.ones(segment.size)
    return pairs.astype(np.float32)[:, None, None]


def follows_pairs(totals: np.ndarray, pairs: np.ndarray, counted: bool) -> bool | None:
    """Whether totals along the axis have the kinks of ``pairs``; None if they do not tell.

    Activity is smooth by comparison, so second differences of the logarithms leave it out.
    """
    if len(pairs) < 3:
        return None
    with np.errstate(all="ignore"):
        x, y = np.diff(np.log(pairs), 2), np.diff(np.log(totals), 2)
        noise = np.convolve(1 / totals, [1, 4, 1], "valid") if counted else np.zeros(len(x))
    usable = np.isfinite(y)
    x, y, weights = x[usable], y[usable], 1 / (noise[usable] + 1e-4)
    if not (information := weights @ x**2) > 1e-6:
        return None
    slope = weights @ (x * y) / information
    scatter = weights @ (y - slope * x) ** 2 / max(len(x) - 1, 1)
    error = np.sqrt(max(scatter, 1) / information)
    for answer in (True, False):
        if abs(slope - answer) < _NEAR and abs(slope - (not answer)) > _SURE * error:
            return answer
    return None


def check_span(prompts: Sinograms, factors: Sinograms | None, summed: bool, name: str) -> None:
    """Warn if the counts follow the ring pairs and the factors do not, or the reverse."""
    segment = max(prompts.segments, key=lambda x: (x.low < x.high, x.size))
    if segment.low == segment.high:
        return

    def follows(data: Sinograms, weights: np.ndarray | float, counted: bool) -> bool | None:
        if segment not in data.segments:
            return None
        number = data.segments.index(segment)
        with np.errstate(all="ignore"):
            parts = (data.stored(number, time) for time in range(data.times))
            totals = sum(np.nansum(x, axis=(1, 2), dtype=float) for x in parts) * weights
        return follows_pairs(np.asarray(totals) * data.scale, segment.pairs(prompts.rings), counted)

    weights = pair_weights(prompts, segment, summed).ravel()
    in_counts, in_factors = follows(prompts, 1.0, True), bool(weights.max() > 1)
    if factors is not None:
        stated = follows(factors, weights, False)
        if stated is None:
            return
        in_factors = stated
    if in_counts is None or in_counts == in_factors:
        return
    if in_counts:
        message = (
            "its planes' totals follow the number of ring pairs in each, but the factors do not, "
            "so the activity will be wrong along the axis. Set data.span=summed."
        )
    else:
        message = (
            "its planes' totals do not follow the number of ring pairs in each, so the activity "
            "will be wrong along the axis. If it was averaged over them, as by STIR's SSRB, or "
            "projected by STIR, set data.span=averaged and give factors without them."
        )
    warn_and_note(f"{name}: {message}")
