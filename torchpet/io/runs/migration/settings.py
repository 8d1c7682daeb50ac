"""Comparing the settings and hyperparameters that different releases have stored."""

from collections.abc import Mapping
from typing import Any

#: Settings that came after the first release, with the values at which they change nothing.
_ADDED: dict[str, dict[str, Any]] = {
    "data": {
        **dict.fromkeys(("image_planes", "time", "half_life", "norm", "crystal_map")),
        **{"oblique": False, "additive": None, "span": None},
    },
    "operator": {"fwhm_sd": 0.0},
    "likelihood": {"background_sd": 0.0},
    "reparametrization": {"power": "auto"},
    "prior": {"terms": None, "bend_weight": "auto"},
    "engine": {"max_gigabytes": 16},
}
#: The same for hyperparameters.
NEUTRAL = {"power": 1.0, "bend_weight": 0.0}
_FIRST_ACCEPTANCE = 0.8  # HMC's default in the first release


def essential(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as any release would have stored them: without the additions that are not used."""
    plain = dict(settings)
    for group, added in _ADDED.items():
        if isinstance(section := plain.get(group), Mapping):
            plain[group] = {k: v for k, v in section.items() if k not in added or v != added[k]}
    sampler = plain.get("sampler")
    if isinstance(sampler, Mapping) and sampler.get("target_acceptance") == "auto":
        plain["sampler"] = {**sampler, "target_acceptance": _FIRST_ACCEPTANCE}
    return plain


def in_use(hyperparameters: Mapping[str, float]) -> dict[str, float]:
    """Without the additions that change nothing, so that a released run's summary stays its own."""
    return {name: x for name, x in hyperparameters.items() if NEUTRAL.get(name) != x}
