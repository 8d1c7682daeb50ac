"""The one number that says how active an object is, in the scan's unit."""

from torch import Tensor


def count_weighted_activity(image: Tensor, sensitivity: Tensor | float = 1.0) -> float:
    """The activity at which a typical count was emitted: Σ s u² / Σ s u.

    Each pixel's activity u is weighted by the counts that it gives, s u, where s is its
    sensitivity. An empty background therefore does not lower it, however large the grid is.
    """
    emitted = (image * sensitivity).double()
    return float((emitted * image).sum() / emitted.sum())
