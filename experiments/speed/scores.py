"""A finished run against the true image, beside the best that filtered OSEM can do.

OSEM is given an advantage that no user has: its number of iterations and the width of its
Gaussian filter are those that bring it closest to the truth.
"""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar

import torchpet as tp
from experiments.speed.events import row
from torchpet.analysis.maps import in_object, psnr
from torchpet.kernels.fwhm import FWHM_PER_SIGMA
from torchpet.kernels.separable import blur
from torchpet.model.data_term import data_term_of
from torchpet.model.osem import number_of_subsets, osem_images

_MOST_ITERATIONS = 60
_PATIENCE, _LEAST_GAIN = 3, 0.005  # the search ends when so many iterations gain fewer dB
_WIDEST_FILTER = 6  # voxels


class Tuned(NamedTuple):
    """An OSEM image's PSNR in dB, and the settings that gave it."""

    psnr: float
    fwhm: float
    iterations: int
    subsets: int


def best_filter(image: torch.Tensor, truth: np.ndarray, grid: tp.Grid) -> tuple[float, float]:
    """The highest PSNR that a 3-D Gaussian filter gives a batch of one image, and its FWHM."""

    def loss(fwhm: float) -> float:
        sigmas = [fwhm / FWHM_PER_SIGMA / step for step in grid.spacing]
        return -psnr(blur(image, sigmas)[0].numpy(), truth)

    bounds = 0, _WIDEST_FILTER * grid.pixel_size
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.1})
    return -float(found.fun), float(found.x)


@torch.no_grad()
def best_osem(scan: tp.Scan, truth: np.ndarray, fwhm: float) -> Tuned:
    """``fwhm`` is the resolution in OSEM's model, in mm."""
    make = functools.partial(data_term_of, operator=tp.Radon(fwhm=fwhm))
    subsets, tried = number_of_subsets(scan, None), []
    for image in itertools.islice(osem_images(scan, make, subsets), _MOST_ITERATIONS):
        tried.append(Tuned(*best_filter(image, truth, scan.grid), len(tried) + 1, subsets))
        earlier = tried[:-_PATIENCE]
        if earlier and max(tried).psnr < max(earlier).psnr + _LEAST_GAIN:
            break
    return max(tried)


def score(folder: Path, truth: np.ndarray, with_osem: bool = True) -> None:
    """Print the figures of the run in ``folder``. The truth is on its grid, and in its unit."""
    run = tp.load(folder)
    if truth.shape != run.mean.shape:
        raise SystemExit(f"The truth is {truth.shape}, but the run's grid is {run.mean.shape}.")
    held = (run.hpdi_low <= truth) & (truth <= run.hpdi_high)
    ours = psnr(run.mean, truth)
    row(f"The run in {folder.name}", "")
    row("---", "---")
    row("converged", "yes" if run.converged else "no")
    row("total, over the truth's", f"{run.mean.sum(dtype=float) / truth.sum():.4f}")
    row("coverage of the 95% intervals in the object", f"{held[in_object(truth)].mean():.1%}")
    row("PSNR of the posterior mean", f"{ours:.2f} dB")
    resolution = run.settings["operator"].get("fwhm", 0.0)
    for fwhm in sorted({0.0, resolution}) if with_osem else ():
        best = best_osem(run.scan, truth, fwhm)
        row(
            "PSNR of the best filtered OSEM, "
            + (f"with a resolution model of {fwhm:g} mm" if fwhm else "with no resolution model"),
            f"{best.psnr:.2f} dB at {best.iterations} iterations of {best.subsets} subsets and a "
            f"filter of {best.fwhm:.1f} mm; the mean gains {ours - best.psnr:+.2f} dB",
        )
