"""Pooling the chains of separate runs of one posterior."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpet.analysis.draws import PooledDraws, SupportedDraws
from torchpet.analysis.maps import embedded, summarize
from torchpet.errors import InputError
from torchpet.io.runs import Result, opened, write_run
from torchpet.jobs.identity import model_settings
from torchpet.jobs.inputs import destination
from torchpet.jobs.region_table import write_regions
from torchpet.model.fingerprint import first_difference
from torchpet.reporting.report import write_report
from torchpet.reporting.settings import flatten

_AVERAGED = ("acceptance", "p_b", "p_b_chi2", "p_b_replicate")
_SUMMED = ("divergences", "seconds", "gradient_evaluations")
_SHARE_A_MODEL = "Start the runs with `model_from=RUN`, so that they share one frozen model."


def merge(runs: Sequence[Result | str | os.PathLike[str]], out: str | os.PathLike[str]) -> Result:
    """Write a run folder with the chains of all ``runs``, and diagnose them together.

    Chains that are longer than the shortest are thinned evenly to its length.
    """
    if isinstance(runs, Result | str | os.PathLike) or len(runs) < 2:
        raise InputError("Merging takes at least two runs.")
    results = [opened(run) for run in runs]
    for pair in itertools.combinations(results, 2):
        _refuse_unless_poolable(*pair)
    folder = destination(out, folder=True)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{out} is not empty. Choose a new folder for the merged run.")

    lengths = [result.summary["draws"] for result in results]
    kept = [np.linspace(0, n - 1, min(lengths)).round().astype(int) for n in lengths]
    draws = PooledDraws([result._stored for result in results], kept)
    weights = np.multiply([result.summary["chains"] for result in results], lengths)
    first = results[0]
    sampled = summarize(SupportedDraws(draws, first.support))
    maps = embedded(sampled, first.support, draws.shape[0] * draws.shape[1])

    def pooled(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        names = [name for name in parts[0] if all(name in part for part in parts)]
        pairs = list(zip(parts, kept, strict=True))
        return {name: np.concatenate([part[name][:, k] for part, k in pairs]) for name in names}

    folder.mkdir(parents=True, exist_ok=True)
    merged = write_run(
        folder,
        draws=draws,
        maps=maps,
        scan=first.scan,
        settings=first.settings,
        facts=_pooled_facts([result.summary for result in results], weights),
        trace=pooled([result.trace for result in results]),
        unknowns=pooled([result.unknowns for result in results]),
        expected=np.average([result._expected for result in results], 0, weights),
        prior_only=first.maps["prior_only"],
        curves=first.curves,
        labels=first.labels,
        support=first.support,
    )
    write_regions(merged)
    write_report(merged)
    return merged


def _refuse_unless_poolable(a: Result, b: Result) -> None:
    both = f"{a.folder} and {b.folder}"
    if a.folder == b.folder:
        raise InputError(f"{a.folder} is given twice. Name each run once.")
    if difference := _difference(a, b):
        raise InputError(f"{both} sample different posteriors: {difference}")
    if shared := set(a.summary["seeds"]) & set(b.summary["seeds"]):
        raise InputError(
            f"{both} both have seed {min(shared)}, so their chains are not independent.\n"
            "Give each run a `seed` of its own."
        )


def _difference(a: Result, b: Result) -> str:
    """The first cause of two posteriors differing, and its remedy. Nothing, if they are one."""
    ours, theirs = a.scan.measured(), b.scan.measured()
    if names := [k for k in ours | theirs if not np.array_equal(ours.get(k), theirs.get(k))]:  # type: ignore[arg-type]
        return f"their data differ ({', '.join(names)}).\nOnly runs of one scan can be merged."
    if not np.array_equal(a.support, b.support):
        return "they sample different pixels.\nRun both again, with the same settings."
    labels = [np.zeros(0) if r.labels is None else r.labels.values for r in (a, b)]
    if not np.array_equal(labels[0], labels[1]):
        return "their labels differ.\nGive both runs the same anatomy.labels."
    models = (model_settings(r.settings) for r in (a, b))
    if change := _first_change(*map(flatten, models)):
        return f"their settings differ ({change}).\n{_SHARE_A_MODEL}"
    if change := _first_change(*(r.summary.get("hyperparameters", {}) for r in (a, b))):
        return f"their learnt hyperparameters differ ({change}).\n{_SHARE_A_MODEL}"
    prints = [result.summary.get("fingerprint") for result in (a, b)]
    if prints[0] and prints[1]:
        part = first_difference(prints[0], prints[1])
    else:  # format 1 has only the id
        part = None if a.summary["posterior_id"] == b.summary["posterior_id"] else "the model"
    cause = "Its code, a function or a file differs, or else what it has learnt."
    return f"{part} computes something else in each. {cause}\n{_SHARE_A_MODEL}" if part else ""


def _first_change(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    changed = (key for key in ours | theirs if ours.get(key) != theirs.get(key))
    return next((f"{key}: {ours.get(key)} and {theirs.get(key)}" for key in changed), "")


def _pooled_facts(summaries: list[dict[str, Any]], weights: np.ndarray) -> dict[str, Any]:
    """What the runs agree on, and the pooled rest. A fact that cannot be pooled is null."""
    facts: dict[str, Any] = {}
    for key in summaries[0]:
        values: list[Any] = [summary.get(key) for summary in summaries]
        if key in _AVERAGED and None not in values:
            facts[key] = np.average(values, weights=weights)
        elif key in _SUMMED and None not in values:
            facts[key] = sum(values)
        elif key == "phase_seconds" and None not in values:
            facts[key] = {phase: sum(own.get(phase, 0) for own in values) for phase in values[0]}
        else:
            facts[key] = values[0] if all(value == values[0] for value in values) else None
    notes = list(dict.fromkeys(note for s in summaries for note in s.get("notes", [])))
    lengths = [summary["draws"] for summary in summaries]
    if min(lengths) < max(lengths):
        notes.append(
            f"The merged runs had {min(lengths)} to {max(lengths)} draws a chain. The longer "
            f"chains were thinned evenly to {min(lengths)}, and only those draws count here."
        )
        facts["thin"] = None
    longest_first = [summaries[index] for index in np.argsort(-weights, kind="stable")]
    return facts | {
        "hyperparameters": summaries[0].get("hyperparameters", {}),
        "posterior_id": summaries[0]["posterior_id"],
        "fingerprint": next(filter(None, (s.get("fingerprint") for s in summaries)), None),
        "fit_checks": next(filter(None, (s.get("fit_checks") for s in longest_first)), None),
        "misfit_size": next(filter(None, (s.get("misfit_size") for s in longest_first)), None),
        "tuning": facts.get("tuning") or {},
        "target_ess": max(summary["target_ess"] for summary in summaries),
        "stopped_by": "merge",
        "merged_versions": sorted({version for s in summaries for version in _versions(s)}),
        "seeds": [seed for summary in summaries for seed in summary["seeds"]],
        "notes": notes,
    }


def _versions(summary: dict[str, Any]) -> list[str]:
    """The versions of torchpet that drew a run's chains."""
    own = [summary["torchpet_version"], *summary["torchpet_resumed_with"]]
    return summary.get("merged_versions") or own
