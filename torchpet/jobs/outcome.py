"""Turning a run that has ended into its stored result."""

from typing import Any

import numpy as np
import torch

from torchpet.io.runs.migration import in_use
from torchpet.kernels.layout import chains_innermost
from torchpet.model.data.list_mode import ListData
from torchpet.sampling.run import Run
from torchpet.scan import Scan
from torchpet.selection.misfit import MisfitSums, fit_checks, misfit_size
from torchpet.selection.predictive import cells_of, predictive_fit

_PREDICTIVE_DRAWS = 128  # which give p_b to about 0.04
_SIZE_DRAWS = 16  # whose spread tells how much of each count the image takes up
# More bins than this are pooled for p_b, and have only that many draws projected.
_MANY_BINS = 2**21


def outcome(run: Run, scan: Scan, seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The figures of the summary, and the arrays that are stored beside the draws."""
    posterior, store, others = run.posterior, run.store, run.store.others()

    def draw(*indices: int) -> dict[str, torch.Tensor]:
        """All chains' draws at these indices, as one batch."""
        values = {k: np.concatenate([x[:, i] for i in indices]) for k, x in others.items()}
        images = np.concatenate([store.images(index) for index in indices])
        image = chains_innermost(torch.from_numpy(images).to(posterior.start))
        return {"image": image} | {k: torch.from_numpy(x).to(image) for k, x in values.items()}

    generator = torch.Generator(posterior.start.device).manual_seed(seed)
    few, pixels = draw(*store.spread_out(_SIZE_DRAWS)), posterior.start[0].numel()
    if scan.counts.size > _MANY_BINS and not isinstance(posterior.data.local, ListData):
        sums = MisfitSums()
        fit = predictive_fit(posterior, [few], generator, pool=True, observe=sums.add)
        size = sums.size(pixels)
    else:
        fit = predictive_fit(posterior, map(draw, store.spread_out(_PREDICTIVE_DRAWS)), generator)
        size = misfit_size(cells_of(posterior, few), pixels)
    del few
    chains, indices = run.stage.chains, store.spread_out(_PREDICTIVE_DRAWS)
    unseen = posterior.data.unseen(posterior.unknowns.mean(chains.position))
    total = sum(posterior.apparent(draw(index)).mean(0, keepdim=True) for index in indices)
    mean = torch.as_tensor(total / len(indices)).to(posterior.start)
    checks = fit_checks(chains.target, chains.position, scan, mean)
    facts = {
        "acceptance": run.acceptance / run.sampled,
        "divergences": run.divergences,
        "p_b": fit.p_b,
        "p_b_form": fit.form,
        "p_b_chi2": fit.chi2,
        "p_b_replicate": fit.replicate,
        "fit_checks": checks,
        "misfit_size": size,
        "seconds": run.clock(),
        "phase_seconds": run.phases.seconds,
        "gradient_evaluations": run.gradients,
        "hyperparameters": in_use(posterior.hyperparameters),
        "tuning": chains.sampler.tuning,
        "target_ess": run.engine.target_ess,
        "thin": run.thin,
        "warmup": run.warm,
        "stopped_by": run.stopped_by,
        "seeds": [seed],
    }
    return facts, {
        "draws": store,
        "unknowns": others,
        "trace": store.trace(),
        "expected": fit.expected.cpu().numpy(),
        "prior_only": unseen.cpu().numpy(),
        "curves": {name: (x, y) for name, (x, y) in run.warm_up.curves.items()},
    }
