"""Telling whether two runs, or a run before and after a stop, have the same posterior."""

import contextlib
import copy
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchpet.io.runs.migration import essential
from torchpet.kernels.layout import chains_innermost
from torchpet.model.fingerprint import Fingerprint, fingerprint, first_difference
from torchpet.model.posterior import Posterior
from torchpet.model.target import Target
from torchpet.sampling.sampler import Sampler
from torchpet.scan import Scan
from torchpet.scan.columns import StreamedColumn

COMPONENTS = ("operator", "reparametrization", "prior", "likelihood")
MODEL = (*COMPONENTS, "anatomy")  # the last is there only if it is used
_SOURCES = ("labels", "image", "names", "groups")
_ENERGY_ROUNDING = (0.05, 1e-5)  # absolute and relative


def digest(*values: Any) -> str:
    """A short hash of plain data, arrays and tensors."""

    def plain(value: Any) -> Any:
        if isinstance(value, StreamedColumn):  # as for the whole array
            hashed = hashlib.sha256()
            for block in value.blocks():
                hashed.update(block.data)
            return [value.shape, hashed.hexdigest()]
        array = np.ascontiguousarray(value.cpu() if isinstance(value, torch.Tensor) else value)
        return [array.shape, hashlib.sha256(array.data).hexdigest()]

    text = json.dumps(values, default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def scan_digest(scan: Scan) -> str:
    """A hash of all in a scan that the posterior depends on, in the order that runs have stored."""
    rest = scan.measured()
    del rest["grid"]
    measured = [rest.pop(name) for name in ("counts", *scan.geometry.arrays())]
    data = [rest.pop(name) for name in ("factors", "background", "mask")]
    return digest(*measured, scan.grid.shape, *data, scan.grid.spacing, *rest.values())


def model_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that define the model. The anatomy's files count by content, not by name."""
    model = essential({group: settings[group] for group in MODEL if group in settings})
    if "anatomy" in model:
        model["anatomy"] = {k: v for k, v in model["anatomy"].items() if k not in _SOURCES}
    return model


def posterior_id(problem: str, posterior: Posterior, taken: Fingerprint) -> str:
    """A name for a frozen posterior. Machines that round differently may give it two."""
    rough = [[f"{x or 0:.2e}" for row in part for x in row] for part in taken.values()]
    return digest(problem, posterior.frozen(), rough)


@torch.no_grad()
def change_since(
    checkpoint: Mapping[str, Any], posterior: Posterior, sampler: Sampler | None = None
) -> str | None:
    """The part that no longer computes what it did at a checkpoint, if there is one.

    ``sampler`` is the one that made the checkpoint, where that is known.
    """
    if checkpoint["fingerprint"] is not None:
        return first_difference(fingerprint(posterior), checkpoint["fingerprint"])
    if checkpoint["run"] is None:
        return None
    # Format 1 has no fingerprint. The energies where its chains stand serve instead.
    chains = checkpoint["run"]["warm_up"]["stage"]["chains"]
    at, target = chains["at"], Target(posterior)
    z = chains_innermost(at["z"])
    if sampler is not None:
        sampler = copy.deepcopy(sampler)
        sampler.setup(target)
        with contextlib.suppress(KeyError):  # which restoring the run will report
            sampler.load_state_dict(chains["sampler"])
        state = sampler.init(z)
        kept = {name: at[name] for name in state._fields if name in at}
        energy, stored = state.energy, state._replace(**kept).energy
    elif "potential" in at:
        energy, stored = target.potential(z), at["potential"]
    elif "gradient" in at:
        energy, stored = target.potential(z) + target.gaussian(z), at["energy"]
    else:  # a user's sampler, whose energy may mean anything
        return None
    absolute, relative = _ENERGY_ROUNDING
    same = torch.allclose(energy, stored.to(energy), rtol=relative, atol=absolute)
    return None if same else "the model"
