"""Comparing the settings and hyperparameters that different releases have stored."""

from collections.abc import Mapping
from typing import Any

from torchpet.io.scans.options import Options

#: Settings that came after the first release, with the values at which they change nothing. A
#: reader's options count at their defaults, since the scans that they gave are compared too.
_ADDED: dict[str, dict[str, Any]] = {
    "data": {name: option.default for name, option in Options.declared().items()},
    "simulation": {
        **dict.fromkeys(("energy_window", "energy_resolution", "half_life", "branching_ratio")),
        "scatter": False,
        "duration": 600.0,
        "concentration": None,
        "ct": False,
    },
    "operator": {
        "fwhm_sd": 0.0,
        "fwhm_axial": None,
        "fwhm_growth": 0.0,
        "transforms": None,
        "allow_for_pixels": "auto",
    },
    "likelihood": {"background_sd": 0.0, "additive": None},
    "reparametrization": {"power": "auto"},
    "prior": {"terms": None, "bend_weight": "auto", "skip_air": "auto"},
    "anatomy": {"groups": None},
    "engine": {"max_gigabytes": 16},
}
#: The same for hyperparameters.
NEUTRAL = {"power": 1.0, "bend_weight": 0.0}
#: What ``auto`` stands for where it is a fixed number, by class and key. If a release changes one,
#: the runs of the earlier releases must be given the old number here.
_FIXED_AUTOS: dict[str, dict[str, float]] = {
    "torchpet.HMC": {"target_acceptance": 0.9},
    "torchpet.Engine": {"max_seconds": 1800},  # the earlier default, and the least that it allows
}
#: Settings that format 1 did not have, and held at their neutral values. Under a prior that learns
#: its edge term, their ``auto`` chooses other values.
_CHOSEN_SINCE = {"torchpet.Softplus": "power", "torchpet.Matern": "bend_weight"}
_LEARNS_EDGES = {"variance": "auto", "edge_weight": "auto", "tv_weight": 0}


def essential(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as any release would have stored them: without the additions that are not used."""
    plain = dict(settings)
    for group, added in _ADDED.items():
        if isinstance(section := plain.get(group), Mapping):
            plain[group] = {k: v for k, v in section.items() if k not in added or v != added[k]}
    return plain


def as_run(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings by what they meant in the release that stored them, to tell equal runs."""
    prior = settings["prior"]
    learns_edges = all(prior.get(key) == value for key, value in _LEARNS_EDGES.items())
    meant = _with_missing(settings, NEUTRAL) if learns_edges else dict(settings)
    for group, section in meant.items():
        for key, value in _FIXED_AUTOS.get(_class_of(section), {}).items():
            if meant[group].get(key) == "auto":
                meant[group] = {**meant[group], key: value}
    return essential(meant)


def begun_again(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a run whose warm-up is still to come, and so is today's."""
    return _with_missing(settings, dict.fromkeys(NEUTRAL, "auto"))


def _with_missing(settings: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """With these values for the settings that format 1 did not have."""
    whole = dict(settings)
    for group, section in settings.items():
        if (key := _CHOSEN_SINCE.get(_class_of(section))) and key not in section:
            whole[group] = {**section, key: values[key]}
    return whole


def _class_of(section: object) -> str:
    return str(section.get("_target_")) if isinstance(section, Mapping) else ""


def in_use(hyperparameters: Mapping[str, float]) -> dict[str, float]:
    """Without the additions that change nothing, so that a released run's summary stays its own."""
    return {name: x for name, x in hyperparameters.items() if NEUTRAL.get(name) != x}
