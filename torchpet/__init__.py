"""Bayesian PET reconstruction with error bars.

The names in ``__all__`` are the public interface. They are imported when first used, so that
``torchpet --help`` does not wait for PyTorch.
"""

import importlib
import os
from typing import Any

__version__ = "0.3.0"

# OpenMP's threads spin for milliseconds while they wait. That saves a tenth on an idle machine, and
# is four times slower beside one busy program. This takes effect unless PyTorch came first.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "300")

_PUBLIC = {
    "errors": ("InputError", "InputWarning"),
    "errors.ranks": ("RankLost",),
    "grid": ("Grid",),
    "scan": ("Scan", "Geometry", "Lines", "Events", "ParallelBeam", "ObliqueSinograms"),
    "io.scans": ("read_scan", "write_scan"),
    "io.images": ("read_on_grid",),
    "io.runs.result": ("Result",),
    "io.runs": ("load",),
    "jobs.reconstruct": ("reconstruct",),
    "jobs.resume": ("resume",),
    "jobs.shards.start": ("on_ranks",),
    "jobs.shards.sharded_list": ("read_share",),
    "jobs.estimates": ("fbp", "mlem", "osem", "admm", "map_estimate"),
    "jobs.posterior": ("posterior",),
    "jobs.simulate": ("simulate",),
    "jobs.calibrate": ("calibrate",),
    "jobs.check": ("check",),
    "jobs.regions": ("regions",),
    "jobs.compare": ("compare",),
    "jobs.export": ("export",),
    "jobs.merge": ("merge",),
    "jobs.tabulate": ("tabulate",),
    "model.operators": ("Operator", "Radon", "Matrix"),
    "model.forward.transforms": ("ImageTransform",),
    "model.forward.additive": ("AdditiveTerm",),
    "model.torch_radon": ("TorchRadon",),
    "model.reparametrizations": ("Reparametrization", "Softplus", "Exp", "Erf"),
    "model.priors": ("Prior", "Matern", "TVGaussian"),
    "model.anatomy": ("Anatomy",),
    "model.terms": ("Term",),
    "model.unknowns": ("Unknown",),
    "model.side_images": ("SideImage",),
    "model.likelihoods": ("Likelihood", "Poisson"),
    "sampling.sampler": ("Sampler", "metropolis"),
    "sampling.hmc": ("HMC",),
    "sampling.pcn": ("PCN",),
    "sampling.pcnl": ("PCNL",),
    "sampling.pd_pcn": ("PDPCN",),
    "sampling.engine": ("Engine",),
    "sampling.observer": ("Observer",),
    "reporting.progress": ("ProgressBar",),
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchpet' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchpet.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
