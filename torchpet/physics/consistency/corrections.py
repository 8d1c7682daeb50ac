"""A background and factors, held against the counts."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchpet.errors import InputError
from torchpet.physics.consistency.notes import warn_and_note
from torchpet.physics.counting_error import background_variance
from torchpet.scan import Scan

_EXCESS, _GROSS = 1.05, 1.5  # the background over the prompts: noted, and refused
_SURE = 5  # standard deviations
_MOST_BINS = 2**21  # which are enough to judge the factors by
_INVERT = "Correction factors are the reciprocals of data.factors: invert them."


def check_background(
    scan: Scan, source: object, is_additive: bool, has_factors: bool, ranks: int = 1
) -> None:
    """The prompts include the background, so it cannot be more than they are.

    ``source`` is ``data.background``; the flags say whether the user gave an additive term or
    factors. They only choose the advice. A list's scan may be one of ``ranks`` shards.
    """
    is_file = isinstance(source, str | Path)
    for where, total, prompts in _totals(scan, ranks):
        if total <= _EXCESS * prompts + _SURE * np.sqrt(total + background_variance(scan)):
            continue
        remedy = "Give the expected counts in each bin of this frame, with randoms only once."
        if is_additive:
            remedy = "data.additive must be the background divided by data.factors."
        elif is_file:
            remedy += " If data.background is STIR's additive term, give it as data.additive."
        message = (
            f"The background exceeds the prompts{where}: it has {total:.3g} counts, and they have "
            f"{prompts:.3g}. {remedy}"
        )
        if is_file and not where and total > _GROSS * prompts:
            raise InputError(message)
        warn_and_note(message)
        return
    if is_file and has_factors and "additive" in Path(str(source)).name.lower():
        warn_and_note(
            f"{source} is named like STIR's additive term, which the factors multiply. If it is "
            "that, give it as data.additive, in place of data.background."
        )


def _totals(scan: Scan, ranks: int) -> Iterator[tuple[str, float, float]]:
    """Those of the background and the prompts: in all, and where the background is highest."""
    live = np.ones((), bool) if scan.mask is None else scan.mask
    prompts = float(scan.counts.sum(where=live))
    if scan.sensitivity is not None:
        yield "", scan.background_total or 0, ranks * prompts
    elif (background := scan.background) is not None:
        yield "", float(background.sum(where=live)), prompts
        some = background.ravel()[:: 1 + background.size // _MOST_BINS]
        high = live & (background > np.percentile(some, 80))
        total, prompts = (float(x.sum(where=high)) for x in (background, scan.counts))
        yield " where it is highest", total, prompts


def check_factors(counts: np.ndarray, factors: np.ndarray) -> None:
    """Warn if the factors of sinograms look like their own reciprocals."""
    if counts.ndim < 2 or min(counts.shape[-2:]) < 8:
        return
    shape = (-1, *counts.shape[-2:])
    step = 1 + counts.size // _MOST_BINS
    factors = np.broadcast_to(factors, counts.shape).reshape(shape)[::step]
    counts = counts.reshape(shape)[::step]
    if _rises_in_the_body(counts, factors):
        warn_and_note(
            "The factors are higher through the body than beside it, as attenuation correction "
            f"factors are. {_INVERT}"
        )
    elif _opposes_the_counts(counts, factors):
        warn_and_note(
            "From bin to bin, the counts fall where the factors rise, as they do with "
            f"normalisation factors. {_INVERT}"
        )


def _rises_in_the_body(counts: np.ndarray, factors: np.ndarray) -> bool:
    """Whether they are level at their least beside the body, and well above it at the counts."""
    least = factors.min(axis=(1, 2), where=factors > 0, initial=np.inf, keepdims=True)
    relative = factors / least
    if np.array_equal(whole := np.rint(relative), relative) and whole.any():
        return False  # numbers of pairs of crystals
    beside = relative[..., [0, 1, -2, -1]]
    is_level = np.count_nonzero(np.abs(beside - 1) < 1e-3) > 0.5 * np.count_nonzero(beside)
    return bool(is_level and (counts * relative).sum() > 1.3 * counts.sum())


def _opposes_the_counts(counts: np.ndarray, factors: np.ndarray) -> bool:
    """Compare the two in squares of four bins, where only the detectors' pattern is left."""

    def corners(x: np.ndarray) -> np.ndarray:
        return np.stack([x[:, :-1, :-1], x[:, 1:, 1:], x[:, :-1, 1:], x[:, 1:, :-1]])

    y, f = corners(counts), corners(factors)
    with np.errstate(all="ignore"):
        pattern = np.where((f > 0).all(axis=0), np.log(f[0] * f[1] / (f[2] * f[3])) / 4, 0)
    power = (pattern**2).sum()
    if not (pattern[:, 1:] * pattern[:, :-1]).sum() < -0.3 * power or power < 1e-5 * pattern.size:
        return False  # smooth, like attenuation, whose edges are the activity's too
    if np.median(np.abs(pattern[(f > 0).all(axis=0)])) < 0.3 * np.sqrt(power / pattern.size):
        return False  # rough only at those edges
    information = (y.sum(axis=0) * pattern**2).sum()
    agreement = ((y[0] + y[1] - y[2] - y[3]) * pattern).sum()
    return bool(agreement < -max(0.6 * information, 2 * _SURE * np.sqrt(information)))
