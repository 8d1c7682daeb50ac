"""Each bin's factor and randoms, as sums over all the pairs of crystals in it."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from torchpet.physics.binning.bins import Binning
from torchpet.progress import tracked

_BATCH = 2**16  # pairs of crystals, whose temporary arrays stay in the cache
_HELD = 2**23  # pairs of crystals whose values are held at a time


class PairSums(NamedTuple):
    """A TOF bin has the sum over its pairs' whole lines, before they are divided among the bins."""

    #: In each bin: the scanner's factors, with no attenuation, and the products of the singles.
    norm: np.ndarray
    randoms: np.ndarray | None
    #: The factors of each pair of columns, and of each pair of rings, summed over the other.
    by_columns: np.ndarray
    by_rings: np.ndarray


def pair_sums(binning: Binning, singles: np.ndarray | None = None) -> PairSums:
    """Exact for any ``Scanner``: each pair's own ``factors`` and ``coincident`` are used."""
    import torch
    from scipy.sparse import csr_array

    across, (views, radials, segments, depths, axials) = binning.across, binning.shape
    ring_pairs, kinds = len(binning.along.rise), 1 + (singles is not None)
    sums = [np.zeros(binning.shape) for _ in range(kinds)]
    by_columns, by_rings = np.zeros(len(across.view)), np.zeros((views, ring_pairs))

    def summing(bins: np.ndarray, count: int) -> csr_array:
        """The matrix that adds each member to its bin."""
        members = np.flatnonzero(bins >= 0)
        entries = np.ones(len(members), np.float32), (bins[members], members)
        return csr_array(entries, shape=(count, len(bins)))

    along = binning.along
    to_axial = [
        summing(np.where(axial < 0, -1, along.segment * axials + axial), segments * axials)
        for axial in along.axial
    ]

    def add_view(view: int) -> None:
        for pairs in _parts(across.of_view(view), _HELD // ring_pairs):
            values = _values(binning, pairs, singles)
            by_columns[pairs] = values[0].sum(axis=1)
            by_rings[view] += values[0].sum(axis=0)
            for k in range(depths):
                to_radial = summing(across.radial[k, pairs], radials)
                for total, own in zip(sums, values, strict=True):
                    binned = (to_axial[k] @ (to_radial @ own).T).T
                    total[view, :, :, k] += binned.reshape(radials, segments, axials)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        try:
            jobs = [pool.submit(add_view, view) for view in range(views)]
            for job in tracked(jobs, "Summing the crystals' efficiencies"):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
    return PairSums(sums[0], sums[1] if kinds > 1 else None, by_columns, by_rings.sum(axis=0))


def _values(binning: Binning, pairs: slice, singles: np.ndarray | None) -> np.ndarray:
    """The factors, and any randoms, by pair of columns and pair of rings."""
    rings = len(binning.rings.z)
    shape = (1 + (singles is not None), pairs.stop - pairs.start, rings, rings)
    values = np.empty(shape, np.float32)
    for part in _parts(pairs, _BATCH // rings**2):
        own = values[:, part.start - pairs.start : part.stop - pairs.start]
        a, b, recorded = binning.crystals(part)
        own[0] = binning.scanner.factors(a, b)
        if singles is not None:
            np.multiply(singles[a].astype(np.float32), singles[b].astype(np.float32), out=own[1])
        own *= recorded
    return values.reshape(*shape[:2], -1)


def _parts(whole: slice, most: int) -> list[slice]:
    step = max(most, 1)
    return [slice(i, min(i + step, whole.stop)) for i in range(whole.start, whole.stop, step)]
