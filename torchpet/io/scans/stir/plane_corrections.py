"""The ring pairs and the additive term of rebinned planes."""

from collections.abc import Callable

import numpy as np

from torchpet.io.scans.options import Options
from torchpet.io.scans.scan_file import named_array
from torchpet.io.scans.stir.companions import Companion
from torchpet.io.scans.stir.rebinning import Rebinned
from torchpet.io.scans.stir.span_options import check_span_options, interfile_of, sums_ring_pairs
from torchpet.physics.sinograms.spans import pair_weights


def correct_planes(
    stir: Rebinned,
    sinograms: dict[str, np.ndarray],
    options: Options,
    pick: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Put the ring pairs in the picked planes' factors, and the additive term in the background.

    Both multiply a sinogram's factors, so they do so before the sinograms are added.
    """
    data, in_layout = stir.data, interfile_of(options.factors)
    check_span_options(data, options)

    def weights(number: int) -> np.ndarray:
        return pair_weights(data, data.segments[number], sums_ring_pairs(options))

    def reader(name: str) -> Callable[..., np.ndarray]:
        companion = Companion(name, getattr(options, name), data, options.bin_size)
        return lambda number, live=None: companion.read(number, 0, ..., live)

    given = np.ones(()) if options.factors is None else sinograms["factors"]
    if options.additive is not None:
        additive = reader("additive")
        if in_layout:
            own = reader("factors")
            background = pick(stir.sum(lambda n: own(n) * additive(n, own(n) > 0)))
        else:
            background = given * pick(stir.sum(additive))
        sinograms["background"] = background
    if not in_layout:
        pairs = stir.sum(weights)
        if options.span or not _holds(pairs, options):
            sinograms["factors"] = given * pick(pairs)
    elif options.span == "summed":
        factors = reader("factors")
        sinograms["factors"] = pick(stir.sum(lambda n: factors(n) * weights(n)))


def _holds(pairs: np.ndarray, options: Options) -> bool:
    """Whether the factors are a stack of planes that rise and fall with the ring pairs already."""
    if options.factors is None or not np.ptp(pairs):
        return False
    stack = named_array("factors", options.factors).squeeze()
    if stack.ndim != 3:
        return False
    planes = np.moveaxis(stack, stack.shape.index(len(pairs)), 0)
    with np.errstate(all="ignore"):
        x, y = np.log(pairs.ravel()), np.log(np.nansum(planes, axis=(1, 2)))
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    return bool(len(x) and (x - x.mean()) @ y > 0.5 * x.var() * len(x) > 0)
