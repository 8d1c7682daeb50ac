"""From format 2 to format 3: the names in the state of the samplers."""

from typing import Any

#: The keys by which a kind of state is known, and its new names by the old.
_RENAMED = (
    (
        {"sampler", "tuner", "whites", "beside", "beside_tuner"},
        {"beside": "unknowns_sampler", "beside_tuner": "unknowns_tuner"},
    ),
    ({"momenta", "directions", "shares"}, {"shares": "reductions"}),
    ({"step_size", "penalty", "pull", "anchor"}, {"pull": "dual_gradient"}),
)


def with_sampler_names(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Rename the state of every batch of chains, of HMC's slabs and of PD-pCN."""
    return checkpoint | {"run": _renamed(checkpoint["run"])}


def _renamed(state: Any) -> Any:
    if isinstance(state, list):
        return [_renamed(item) for item in state]
    if not isinstance(state, dict):
        return state
    if {"curvatures", "scales", "deflation"} <= state.keys():  # HMC's K, which had no filter
        state = {"high_pass": 0.0} | state
    names = next((names for keys, names in _RENAMED if keys <= state.keys()), {})
    return {names.get(key, key): _renamed(value) for key, value in state.items()}
