"""The checks of a parallel-beam sinogram, or a stack of them."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from torchpet.kernels.lanes import WIDTH
from torchpet.model.target import Target
from torchpet.model.unknowns import Position
from torchpet.scan import Scan
from torchpet.selection.misfit.absorption import absorb
from torchpet.selection.misfit.detectors import bad_detectors
from torchpet.selection.misfit.directions import AIR, SIDES, Sinogram
from torchpet.selection.misfit.registration import shift, spill
from torchpet.selection.misfit.scores import Score, along, best_of, deviance_residual, scatter

# The least errors that raise an alarm. Lengths are in bins, and the rotation is in degrees.
_LEAST = {"angles": 0.005, "mu_rotation": 1.0, "mu_scale": 0.1}
_LEAST_CENTRE = 0.1
_LEAST_OUTSIDE, _LEAST_PIXELS, _LEAST_EFFICIENCIES = 0.005, 0.05, 0.03
_LEAST_BACKGROUND, _LEAST_OF_TRUES = 0.04, 0.015

FLOOR = 0.1  # of the mean count, added to each variance so that no empty bin rules a sum
_MARGIN = 0.025  # of the sinogram's width, left between the body and the tails
_FEWEST_TAILS = 0.03  # of the bins
_FAINT = 0.1  # of the typical line's trues


def least_background(trues: float, background: float) -> float:
    """An error must be a fair share of the background, and must matter beside the trues."""
    return max(_LEAST_BACKGROUND, _LEAST_OF_TRUES * trues / background)


def sinogram_scores(
    target: Target, position: Position, scan: Scan, image: Tensor
) -> dict[str, Score]:
    """Every check that applies, at the posterior mean ``image``, a batch of one."""
    data, at = target.posterior.data.local, target.posterior.unknowns.mean(position)
    own, expected = next(data.expected(image, at))
    background = next(data.expected(torch.zeros_like(image), at))[1]
    fit = Sinogram(scan, *(x.cpu().numpy() for x in (expected, background, own.live)))
    weights = fit.live / (fit.mean + FLOOR * fit.mean[fit.live].mean())

    # The lanes hold the residual, then the directions, and in the rest pure noise.
    lanes, names = image.new_zeros(*scan.counts.shape, WIDTH).movedim(-1, 0), []
    lanes[0] = (own.counts - expected[0]) * own.live
    for name, direction in fit.directions():
        names.append(name)
        lanes[len(names)] = torch.from_numpy(fit.stored(direction * fit.live))
    rng, root = np.random.default_rng(0), expected[0].clamp_min(0).sqrt() * own.live
    for lane in lanes[len(names) + 1 :]:
        lane.copy_(root * torch.from_numpy(rng.standard_normal(root.shape)).to(root))
    absorb(data, at, image, [lanes], [torch.from_numpy(fit.stored(weights)).to(image)])
    residual, *rest = (fit.sorted(lane.cpu().numpy()) for lane in lanes)

    least = _LEAST | dict.fromkeys(SIDES, _LEAST_OUTSIDE) | {"centre": _LEAST_CENTRE * fit.spacing}
    if "background" in names:
        least["background"] = least_background(fit.trues.sum(), fit.background.sum())
    scores = {k: along(d, residual, weights, least[k]) for k, d in zip(names, rest, strict=False)}
    sides = [scores.pop(side)._replace(where=side) for side in SIDES]
    side = max(sides, key=lambda score: score.z * np.sign(score.size))
    z = best_of(side.z * np.sign(side.size), len(SIDES) / 2)
    scores["outside"] = side._replace(size=max(side.size, 0), z=z)
    more = {"mu_shift": shift(target, position, fit, weights), "spill": spill(fit)}
    more["tails"] = _tails(fit, least["background"]) if "background" in names else None
    scores |= {name: score for name, score in more.items() if score is not None}

    noise = rest[len(names) :]
    excess = (residual**2 - sum(x**2 for x in noise) / len(noise)) / (1 + 1 / len(noise)) ** 0.5
    steps = fit.slope * scan.grid.pixel_size
    scores["pixels"] = scatter(steps, excess, fit.mean, weights, _LEAST_PIXELS)
    scores["efficiencies"] = scatter(fit.trues, excess, fit.mean, weights, _LEAST_EFFICIENCIES)
    planes = (fit.stored(x).reshape(x.shape) for x in (residual, fit.mean, fit.live))
    assert scan.angles is not None
    return scores | bad_detectors(scan.angles[:, None], scan.bin_positions, *planes)


def _tails(fit: Sinogram, least: float) -> Score | None:
    """The counts against the background alone, on lines that meet nothing that attenuates.

    A haze in the image can mimic a missing background, but air holds no activity. Lines to which
    the image gives many trues are left out: they meet a source that the μ-map lacks.
    """
    if fit.attenuation is None:
        return None
    faint = _FAINT * np.average(fit.trues, weights=fit.trues)
    body = (fit.attenuation > AIR) | (fit.trues > np.maximum(faint, fit.background / 2))
    margin = 2 * int(np.ceil(_MARGIN * len(fit.s))) + 1
    tails = fit.live & ~maximum_filter1d(body, margin, axis=2)
    mean = fit.background[tails].sum()
    if tails.mean() < _FEWEST_TAILS or not mean > 0:
        return None
    excess = fit.counts[tails].sum() - mean
    return Score(float(excess / mean), float(deviance_residual(excess, mean)), least)
