"""The model of a scan, with its hyperparameters chosen, for evaluating it and not sampling it."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchpet.errors import InputError, InputWarning
from torchpet.io.scans import opened_scan
from torchpet.jobs import machine
from torchpet.jobs.anatomy import anatomy_part
from torchpet.jobs.folder import RunFolder
from torchpet.jobs.identity import change_since, scan_digest
from torchpet.jobs.shards.terms import whole_data_term
from torchpet.jobs.side_images import with_images
from torchpet.model.anatomy import Anatomy
from torchpet.model.assembly import assemble
from torchpet.model.component import cast
from torchpet.model.likelihoods import Likelihood
from torchpet.model.operators import Operator
from torchpet.model.posterior import Posterior
from torchpet.model.priors import Prior
from torchpet.model.reparametrizations import Reparametrization
from torchpet.model.revision import LATEST
from torchpet.model.scan_model import ScanModel
from torchpet.model.terms import Term
from torchpet.sampling.warm_up import WarmUp
from torchpet.scan import Scan
from torchpet.selection.mirrored import Settling
from torchpet.selection.stages import learning_stages

_KINDS: dict[str, tuple[type, ...]] = {
    "operator": (Operator,),
    "reparametrization": (Reparametrization,),
    "prior": (Prior, Term),
    "likelihood": (Likelihood,),
}


def posterior(
    scan: Scan | str | Path,
    *,
    operator: Operator | None = None,
    reparametrization: Reparametrization | None = None,
    prior: Prior | Term | None = None,
    likelihood: Likelihood | None = None,
    anatomy: Anatomy | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
    learn: bool = True,
    model_from: str | Path | None = None,
) -> ScanModel:
    """The model of a scan as a module, with its log density, gradient and expected counts.

    The components are those of ``reconstruct``, and settings left at ``auto`` are learnt first, to
    the same values. With ``learn=False`` they keep their first guesses, which takes no time.
    ``model_from`` names a run of this scan whose values are taken instead. The model is set up in
    float32, as a run's is, and then computes in ``dtype``.
    """
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64; got {dtype!r}.")
    if not isinstance(learn, bool):
        raise InputError(f"learn must be True or False; got {learn!r}. For a run, give model_from.")
    scan, device = opened_scan(scan), machine.device_named(str(device))
    parts = dict(zip(_KINDS, (operator, reparametrization, prior, likelihood), strict=True))
    revision = revision_from(model_from)
    model = assembled(scan, parts | anatomy_part(anatomy), device, revision)
    if model_from is not None:
        _take_hyperparameters(model, scan, RunFolder(model_from))
    elif learn:
        learn_hyperparameters(model)
    if model.support is not None:  # its user may ask about any image
        model.data.restrict(torch.ones_like(model.support, dtype=torch.bool))
    return ScanModel(cast(model, device, dtype))


def revision_from(model_from: str | Path | None) -> int:
    """A model that takes another run's hyperparameters is of that run's revision too."""
    return (RunFolder(model_from).revision() if model_from else None) or LATEST


def assembled(
    scan: Scan, parts: Mapping[str, Any], device: str | torch.device = "cpu", revision: int = LATEST
) -> Posterior:
    """The posterior of these components, with their side images read. None takes the default."""
    for name, kinds in _KINDS.items():
        if (part := parts[name]) is not None and not isinstance(part, kinds):
            raise InputError(
                f"{name} must be an instance of torchpet.{kinds[0].__name__}; got {part!r}."
            )
    parts = with_images(parts, scan.grid)[0]
    return assemble(scan, **parts, device=device, make_data_term=whole_data_term, revision=revision)


@torch.no_grad()
def learn_hyperparameters(model: Posterior) -> None:
    """Choose them as a run's warm-up does, and leave the centre near the posterior mean."""
    stages = learning_stages(model) or [Settling(model, 0)] * bool(model.unknowns)
    if stages:
        warm_up = WarmUp(model, stages, seed=0)
        warm_up.finish()
        model.move_centre(warm_up.stage.chains.position)


def _take_hyperparameters(model: Posterior, scan: Scan, run: RunFolder) -> None:
    run.read_recipe()
    if scan_digest(opened_scan(run.path / "scan.npz")) != scan_digest(scan):
        raise InputError(f"model_from={run.path} is a run of another scan.")
    stored = run.read_checkpoint(model.start.device)
    if stored["run"] is None or stored["run"]["warm"] is None:
        raise InputError(f"model_from={run.path} is still in its warm-up. Let it end.")
    model.take_frozen(stored["frozen"])
    ours, theirs = model.centre, stored["centre"] or {}
    if {k: x.shape for k, x in ours.items()} == {k: x.shape for k, x in theirs.items()}:
        model.move_centre(theirs)
    if change := change_since(stored, model):
        warnings.warn(
            f"In model_from={run.path}, {change} computed something else, so this is not that "
            "run's posterior. Give the components that the run had.",
            InputWarning,
            stacklevel=3,
        )
