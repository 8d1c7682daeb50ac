"""Looking for the bins, views or crystals of a sinogram that count too much or too little."""

from collections.abc import Iterator

import numpy as np

from torchpet.selection.misfit.scores import Score, best_of, deviance_residual

_LEAST = {"bin": 0.3, "radial_bin": 0.05, "view": 0.03, "crystal": 0.08}
_BUSY = 0.2  # of the mean count. In emptier bins the prior's floor may be all that is expected
_RADII = (1.05, 1.25, 1.5, 1.9, 2.5, 3.5)  # of the ring, which a sinogram does not record, in max s


def bad_detectors(
    angles: np.ndarray, s: np.ndarray, residual: np.ndarray, expected: np.ndarray, live: np.ndarray
) -> dict[str, Score]:
    """The worst group of each kind, in each plane and in the planes' sum.

    The lines' ``angles`` and positions ``s`` broadcast to ``(view, bin)``. The other arrays are
    ``(plane, view, bin)``.
    """
    busy = live & (expected > _BUSY * expected[live].mean())
    both = np.stack([residual * busy, expected * busy]).reshape(2, len(busy), -1)
    planes = {"": both.sum(1)}
    if len(busy) > 1:
        planes |= {f" of plane {n}": both[:, n] for n in range(len(busy))}
    worst = {name: Score(0.0, 0.0, least) for name, least in _LEAST.items()}
    places = dict.fromkeys(_LEAST, 0)
    for name, indices in _groups(*np.broadcast_arrays(angles, s)):
        length = max(int(index.max()) for index in indices) + 1
        for words, plane in planes.items():
            excess, mean = (
                np.sum([np.bincount(index, x, length) for index in indices], 0) for x in plane
            )
            places[name] += int(np.count_nonzero(mean))
            large = np.flatnonzero((mean > 0) & (np.abs(excess) >= _LEAST[name] * mean))
            z = deviance_residual(excess[large], mean[large])
            if len(z) and z.max() > worst[name].z:
                at = int(large[z.argmax()])
                where = _where(live.shape[2], name, at, length) + words
                worst[name] = Score(float(excess[at] / mean[at]), z.max(), _LEAST[name], where)
    return {k: score._replace(z=best_of(score.z, places[k] or 1)) for k, score in worst.items()}


def _groups(angles: np.ndarray, s: np.ndarray) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The group of each bin of a plane, numbered as in the scan. A line has two crystals."""
    view, radial = np.indices(s.shape).reshape(2, -1)
    yield "bin", [np.arange(s.size)]
    yield "radial_bin", [radial]
    yield "view", [view]
    count = 2 * len(angles)
    for radius in _RADII:
        half = np.arccos(s / (radius * np.abs(s).max()))
        turns = [(angles + end).ravel() / (2 * np.pi) for end in (half, -half)]
        for offset in (0.25, 0.75):
            yield "crystal", [np.floor(t * count + offset).astype(int) % count for t in turns]


def _where(bins: int, name: str, at: int, length: int) -> str:
    if name == "bin":
        return "view {}, bin {}".format(*divmod(at, bins))
    if name == "crystal":
        return f"near {360 * at / length:.0f}° from the x axis"
    return f"view {at}" if name == "view" else f"bin {at}"
