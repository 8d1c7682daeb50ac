"""Looking for the bins, views or crystals of a sinogram that count too much or too little."""

from collections.abc import Iterator

import numpy as np

from torchpet.selection.misfit.directions import Sinogram
from torchpet.selection.misfit.scores import Score, best_of, deviance_residual

_LEAST = {"bin": 0.3, "radial_bin": 0.05, "view": 0.03, "crystal": 0.08}
_BUSY = 0.2  # of the mean count. In emptier bins the prior's floor may be all that is expected
_RADII = (1.05, 1.25, 1.5, 1.9, 2.5, 3.5)  # of the ring, which a sinogram does not record, in max s


def bad_detectors(sinogram: Sinogram, residual: np.ndarray) -> dict[str, Score]:
    """The worst group of each kind, in each plane and in the planes' sum."""
    busy = sinogram.live & (sinogram.mean > _BUSY * sinogram.mean[sinogram.live].mean())
    both = np.stack([residual * busy, sinogram.mean * busy]).reshape(2, len(busy), -1)
    planes = {"": both.sum(1)}
    if len(busy) > 1:
        planes |= {f" of plane {n}": both[:, n] for n in range(len(busy))}
    worst = {name: Score(0.0, 0.0, least) for name, least in _LEAST.items()}
    places = dict.fromkeys(_LEAST, 0)
    for name, indices in _groups(sinogram):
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
                where = _where(sinogram, name, at, length) + words
                worst[name] = Score(float(excess[at] / mean[at]), z.max(), _LEAST[name], where)
    return {k: score._replace(z=best_of(score.z, places[k] or 1)) for k, score in worst.items()}


def _groups(sinogram: Sinogram) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The group of each bin of a plane, numbered as in the scan. A line has two crystals."""
    view, radial = (x.ravel() for x in np.meshgrid(sinogram.views, sinogram.bins, indexing="ij"))
    yield "bin", [view * len(sinogram.bins) + radial]
    yield "radial_bin", [radial]
    yield "view", [view]
    count = 2 * len(sinogram.views)
    for radius in _RADII:
        half = np.arccos(sinogram.s / (radius * np.abs(sinogram.s).max()))
        turns = [(sinogram.angles[:, None] + end).ravel() / (2 * np.pi) for end in (half, -half)]
        for offset in (0.25, 0.75):
            yield "crystal", [np.floor(t * count + offset).astype(int) % count for t in turns]


def _where(sinogram: Sinogram, name: str, at: int, length: int) -> str:
    if name == "bin":
        return "view {}, bin {}".format(*divmod(at, len(sinogram.bins)))
    if name == "crystal":
        return f"near {360 * at / length:.0f}° from the x axis"
    return f"view {at}" if name == "view" else f"bin {at}"
