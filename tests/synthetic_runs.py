"""Run folders whose draws have a known distribution, made without a sampler."""

import numpy as np
from scipy import ndimage

from torchpet.analysis.draws import ArrayDraws, SupportedDraws
from torchpet.analysis.maps import embedded, summarize
from torchpet.grid import Grid
from torchpet.grid.labels import Labels
from torchpet.io.runs import write_run
from torchpet.scan import Scan

SETTINGS = {
    "seed": 0,
    "prior": {"_target_": "torchpet.Matern", "length": "auto", "modes": None},
    "engine": {"chains": 4, "target_ess": 100},
}
FACTS = {
    "acceptance": 0.8,
    "divergences": 1,
    "p_b": 0.4,
    "p_b_form": "replicate",
    "p_b_chi2": 1.0,
    "p_b_replicate": 0.4,
    "seconds": 12.5,
    "gradient_evaluations": 1000,
    "hyperparameters": {"length": 7.0},
    "tuning": {"step_size": 0.1},
    "target_ess": 100,
    "thin": 1,
    "warmup": 50,
    "stopped_by": "draws",
    "seeds": [0],
    "posterior_id": "abc",
    "notes": [],
}


def normal_draws(shape, seed=0):
    """Independent draws of N(10, 1), shaped ``(chain, draw, *image)``."""
    return np.random.default_rng(seed).normal(10, 1, shape).astype(np.float32)


def smooth_noise(rng, shape, axes):
    """Gaussian noise of sd 1, correlated over about a pixel along its last ``axes`` axes."""
    sigma = [0] * (len(shape) - axes) + [1] * axes
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
    return noise * (2 * np.sqrt(np.pi)) ** (axes / 2)


def store(folder, draws, *, scan=None, facts=None, **others):
    """Write a run of these draws. ``scan``, unless whole, and ``facts`` change plain ones."""
    rng = np.random.default_rng(0)
    shape = draws.shape[2:]
    expected = np.full((*shape[:-2], 12, 20), 30.0)
    fields = {
        "counts": rng.poisson(expected),
        "angles": np.linspace(0, np.pi, 12, endpoint=False),
        "bin_positions": np.linspace(-40, 40, 20),
        "grid": Grid(shape, 2.0, 3.0),
        "activity_unit": "kBq/mL",
    }
    expected[..., 3] = np.nan
    arguments = {
        "settings": SETTINGS,
        "trace": {name: rng.random(draws.shape[:2]) for name in ("energy", "acceptance")},
        "expected": expected,
        "prior_only": np.zeros(shape, bool),
        "curves": {},
    }
    support = others.get("support", np.ones(shape, bool))
    folder.mkdir(parents=True, exist_ok=True)
    return write_run(
        folder,
        draws=ArrayDraws(draws),
        maps=embedded(
            summarize(SupportedDraws(ArrayDraws(draws), support)),
            support,
            draws.shape[0] * draws.shape[1],
        ),
        scan=scan if isinstance(scan, Scan) else Scan(**fields | (scan or {})),
        facts=FACTS | (facts or {}),
        **arguments | others,
    )


def store_labelled(folder, values, means, *, shape=(8, 8), names=None, outside=None, **others):
    """Write a run that knew the labels ``values``, with these draws of their means."""
    labels = Labels(np.asarray(values, np.int32), names or {}, outside or {})
    cell = np.prod(Grid(shape, 2.0, 3.0).spacing) * np.prod(shape) / labels.values.size
    sizes = np.array([np.sum(labels.values == label) for label in labels.present]) * cell
    unknowns = {"region_mean": means, "region_total": (means * sizes).astype(np.float32)}
    draws = others.pop("draws") if "draws" in others else normal_draws((*means.shape[:2], *shape))
    return store(folder, draws, labels=labels, unknowns=unknowns, **others)
