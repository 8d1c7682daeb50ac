"""How often the checks of the fit fire, on right models and on wrong ones.

python -m experiments.calibration.misfit [--seeds 5] [--counts 3e5] [ERROR=SIZE ...]

With no error named, it runs all of docs/fit.md. ``right=0`` is the right model.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import ndimage

from experiments.calibration.objects import COUNTS, FITTED, REPORTED
from experiments.regions.objects import FINE
from experiments.regions.scanner import projected
from torchpet import Grid, Scan
from torchpet.model.assembly import assemble
from torchpet.reporting.causes import suspects
from torchpet.sampling.warm_up import WarmUp
from torchpet.selection.empirical_bayes import EmpiricalBayes
from torchpet.selection.misfit import fit_checks

KINDS = FITTED | REPORTED
BACKGROUND, EFFICIENCY_SD = 0.4, 0.05
ERRORS = {
    "background": (-0.2, -0.1, -0.03),
    "scatter": (-0.2,),
    "centre": (0.5, 0.25),
    "mu_shift": (7, 3.5),
    "mu_rotation": (10,),
    "mu_scale": (-0.2,),
    "angles": (0.08,),
    "view": (-0.15,),
    "radial_bin": (-0.7,),
    "crystal": (-0.5,),
    "bin": (4,),
    "efficiencies": (0.1,),
    "pixels": (2, 3),
    "outside": (0.3,),
}


def wrong_scan(
    kind: str, counts: float, seed: int, error: str, size: float, side: int = 64, views: int = 48
) -> Scan:
    """Counts from a finer grid, with a model that has one error. The efficiencies are uneven."""
    wrong = Counter({error: size})
    (draw, width), rng = KINDS[kind], np.random.default_rng([seed, int(counts)])
    grid = Grid((side, side), width / side)
    activity, mu = draw(grid, seed)
    reach = int(0.55 * side) + 1
    angles, bins = np.arange(views) * np.pi / views, np.arange(-reach, reach + 1) * grid.pixel_size
    true = angles * (1 + wrong["angles"]), bins + wrong["centre"] * grid.pixel_size
    emitted, absorbed = projected(np.stack([activity, mu]), grid, *true)
    factors = np.exp(-absorbed) * np.exp(EFFICIENCY_SD * rng.standard_normal(emitted.shape))
    factors *= counts * (1 - BACKGROUND) / (factors * emitted).sum()
    scatter = ndimage.gaussian_filter(factors * emitted, reach / 3, axes=-1)
    scatter *= counts * BACKGROUND / 2 / scatter.sum()
    randoms = counts * BACKGROUND / 2 / scatter.size

    gains = np.exp(wrong["efficiencies"] * rng.standard_normal(emitted.shape))
    view, radial = rng.integers(views), reach + rng.integers(-side // 5, side // 5)
    gains[view] *= 1 + wrong["view"]
    gains[:, radial] *= 1 + wrong["radial_bin"]
    gains[view, radial] *= 1 + wrong["bin"]
    half, crystal = np.arccos(bins / (1.7 * bins[-1])), rng.uniform(0, 2 * np.pi)
    for end in (half, -half):
        gains[(angles[:, None] + end - crystal) % (2 * np.pi) < np.pi / views] *= (
            1 + wrong["crystal"]
        )
    prompts = rng.poisson(gains * (factors * emitted + scatter + randoms))

    if error.startswith("mu_"):
        shift = wrong["mu_shift"] * FINE / grid.pixel_size
        mu = ndimage.shift(mu * 1.0, (shift * np.sin(crystal), shift * np.cos(crystal)), order=1)
        mu = ndimage.rotate(mu, wrong["mu_rotation"], reshape=False, order=1)
        factors *= np.exp(absorbed - projected(mu[None], grid, *true)[0] * (1 + wrong["mu_scale"]))
    background = (scatter * (1 + wrong["scatter"]) + randoms) * (1 + wrong["background"])
    scan = Scan(prompts, angles, bins, grid, factors=factors, background=background)
    if error == "pixels":
        return replace(scan, grid=Grid((round(side / size),) * 2, width / round(side / size)))
    return replace(scan, grid=Grid((round(side * (1 - wrong["outside"])),) * 2, grid.pixel_size))


def checked(scan: Scan) -> dict:
    """The checks at the mean of the chains that learnt the prior."""
    with warnings.catch_warnings(action="ignore"):
        posterior = assemble(scan)
    warm_up = WarmUp(posterior, [EmpiricalBayes(posterior)], 0)
    warm_up.finish()
    chains = warm_up.stage.chains
    image = posterior.activity(chains.state.z).mean(0, keepdim=True)
    return fit_checks(chains.target, chains.position, scan, image)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("errors", nargs="*")
    parser.add_argument("--seeds", type=int, default=len(KINDS), help="each takes the next kind")
    parser.add_argument("--first", type=int, default=200, help="the first seed")
    parser.add_argument("--counts", type=float, default=300_000)
    parser.add_argument("--side", type=int, default=64)
    given = parser.parse_args()
    cases = [(k, float(v), given.counts) for k, v in (word.split("=") for word in given.errors)]
    if not cases:
        cases = [("right", 0, counts) for counts in (*COUNTS, given.counts)]
        cases += [(k, size, given.counts) for k, sizes in ERRORS.items() for size in sizes]
    for error, size, counts in cases:
        causes = []
        for seed in range(given.first, given.first + given.seeds):
            kind = list(KINDS)[seed % len(KINDS)]
            checks = checked(wrong_scan(kind, counts, seed, error, size, given.side))
            causes += suspects(checks)[:1]
            top = sorted(checks.items(), key=lambda item: -item[1]["z"])[:3]
            words = (f"{k}{'!' * c['flagged']} {c['size']:+.3f} z={c['z']:.1f}" for k, c in top)
            print(f"  {kind:9}", ", ".join(words))
        found = f"{len(causes)} of {given.seeds} flagged, as {dict(Counter(causes))}"
        print(f"{error}={size:g} at {counts:,.0f} counts: {found}", flush=True)


if __name__ == "__main__":
    main()
