"""From format 1 to format 2, which added the unknowns and the fingerprint.

A finished run of format 1 opens as it is, with neither; only its checkpoint has to change.
"""

from collections.abc import Mapping
from typing import Any

import torch

from torchpet.io.runs.migration.settings import NEUTRAL

_LINKS_IN_A_PLANE = 4
_OF_THE_SAMPLER = ("ADMM did not", "The time ran out")  # format 1 kept these among the learning's


def from_format_1(old: Mapping[str, Any], posterior_id: str) -> dict[str, Any]:
    """A checkpoint in format 2. Its ``run`` is None if it has to begin its warm-up again."""
    run = dict(old["run"])
    posterior = _posterior(run.pop("posterior"))
    extra = {"operator": "data.operator", "likelihood": "data.likelihoods.0"}
    extra |= {"reparametrization": "reparametrization", "prior": "prior", "tv": "prior.tv_term"}
    frozen = {owner: posterior[f"{path}._extra_state"] for owner, path in extra.items()}
    if "prior.edges.links" in posterior:
        links = {"links": posterior["prior.edges.links"]}
        frozen["edges"] = posterior["prior.edges._extra_state"] | links
    new = {"problem": old["problem"], "fingerprint": None, "frozen": frozen, "centre": None}
    if run["warm"] is None:
        return new | {"posterior_id": None, "run": None}

    stage, notes = run.pop("stage"), run.pop("notes")
    sampler = dict(stage["chains"]["sampler"])
    if isinstance(mass := sampler.get("preconditioner"), Mapping) and "deflation" in mass:
        slabs: dict[str, Any] = {"momenta": [], "directions": [], "shares": []}
        sampler["preconditioner"] = {**mass, "slabs": slabs}
    chains = stage["chains"] | {
        "sampler": sampler,
        "whites": {},
        "beside": {"step_size": 1.0, "axes": [], "scales": 1.0, "momentum": None},
        "beside_tuner": {"taken": 0, "log_sum": 0.0, "summed": 0},
        "taken": stage["taken"],
    }
    run["warm_up"] = {
        "stages_left": 0,
        "stage": stage | {"chains": chains},
        "lessons": [note for note in notes if not note.startswith(_OF_THE_SAMPLER)],
        "notes": [note for note in notes if note.startswith(_OF_THE_SAMPLER)],
        "curves": run.pop("curves"),
        "random": run.pop("random"),
    }
    return new | {"posterior_id": posterior_id, "run": run | {"posterior": posterior, "room": 0}}


def _posterior(old: Mapping[str, Any]) -> dict[str, Any]:
    """The operator and the likelihood are now the data term's, and each term has its weight."""
    moved = {"operator": "data.operator", "likelihood": "data.likelihoods.0"}
    new = {}
    for key, value in old.items():
        first, _, rest = key.partition(".")
        new[f"{moved.get(first, first)}.{rest}"] = value
    prior = new["prior._extra_state"] = dict(new["prior._extra_state"])
    new["prior.tv_term._extra_state"] = {"tv_weight": prior.pop("tv_weight")}
    if "edge_weight" in prior and "prior.edges.weights" in new:
        weights = {"edge_weight": prior.pop("edge_weight"), "bend_weight": NEUTRAL["bend_weight"]}
        links = new.pop("prior.edges.weights")
        if len(links) > _LINKS_IN_A_PLANE:  # a stack had no diagonals between its planes
            links = torch.cat([links, torch.zeros_like(links[:_LINKS_IN_A_PLANE])])
        new["prior.edges._extra_state"], new["prior.edges.links"] = weights, links
    if {"unit", "smoothing"} <= (shape := new["reparametrization._extra_state"]).keys():
        new["reparametrization._extra_state"] = {"power": NEUTRAL["power"], **shape}
    return new
