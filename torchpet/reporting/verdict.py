"""What a run's summary means, in plain words."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from torchpet.analysis.maps import RHAT_LIMIT
from torchpet.reporting.causes import CAUSES, Checks, finding, suspects
from torchpet.reporting.misfit_size import MisfitSize
from torchpet.sampling.course import STALLED

_MISFIT = 0.01
_DOUBTFUL_FIT = 0.05
_OVERFIT = 0.99
_FROZEN, _FAR_APART = 0.02, 1.5  # an acceptance rate, and an R-hat

_STUCK = (
    "Do not rely on the maps or intervals. The chains hardly move, so more draws will not help. "
    "Run again with a larger `engine.warmup`, and with `sampler.step_size=auto` if you gave one. "
    "With many thousands of counts for each pixel, the pixels are too coarse for the scan: raise "
    "`data.image_size`."
)
_SMALLER_STEPS = (
    "Against divergences, raise `sampler.target_acceptance` or lower a given `sampler.step_size`."
)
_DOES_NOT_FIT = "The model does not fit the counts"
_LEFT_OUT = "The intervals leave out the model's error."
_SEARCH = (
    "Look for a pattern in the sinogram residuals, then check the geometry, `factors`, "
    "`background` and `mask`, whether the pixels are too coarse (raise `data.image_size`), "
    "and whether the prior is too strong."
)
UNCONVERGED = "NOT CONVERGED: the run's draws are not reliable yet, so neither are these numbers."


@dataclass(frozen=True)
class Verdict:
    """A judgement, the evidence for it, and what to do if it is not good."""

    grade: Literal["good", "doubtful", "bad"]
    headline: str
    evidence: str
    advice: str = ""


def figure(value: float | None, style: str) -> str:
    """A number of the summary, where null stands for one that could not be computed."""
    return "n/a" if value is None else format(value, style)


def convergence_verdict(summary: Mapping[str, Any]) -> Verdict:
    """Whether the draws can be trusted to describe the posterior."""
    ess, rhat = summary["ess_min"], summary["rhat_max"]
    covered = "pixels and unknowns" if summary.get("unknowns") else "pixels"
    evidence = (
        f"Over all {covered}, the least ESS is {figure(ess and int(ess), ',')} "
        f"(needs {summary['target_ess']:,g}) and the largest R-hat is {figure(rhat, '.3f')} "
        f"(needs {RHAT_LIMIT} or less)."
    )
    diverged = summary.get("divergences") or 0
    if diverged:
        evidence += f" After the warm-up, {diverged:,} of the proposals diverged."
    if summary["converged"] and diverged:
        advice = f"The chains may have missed a part of the posterior. {_SMALLER_STEPS}"
        return Verdict("doubtful", "Converged, but with divergences", evidence, advice)
    if summary["converged"]:
        return Verdict("good", "Converged", evidence)
    if _is_stuck(summary):
        return Verdict("bad", "NOT CONVERGED", evidence, _STUCK)
    remedy = {
        "max_seconds": "lengthen the run with `torchpet resume` and a larger `engine.max_seconds`",
        "draws": "lengthen the run with `torchpet resume` and a larger `engine.draws`",
        "merge": "lengthen the runs with `torchpet resume`, or add more, and merge again",
    }.get(summary.get("stopped_by", ""), "lengthen the run with `torchpet resume`")
    advice = f"Do not rely on the maps or intervals yet: {remedy}."
    if ess is not None and (rhat is None or rhat > _FAR_APART):
        advice += " The chains are far apart; if they stay so, raise `engine.warmup` and rerun."
    return Verdict("bad", "NOT CONVERGED", evidence, advice + f" {_SMALLER_STEPS}" * bool(diverged))


def _is_stuck(summary: Mapping[str, Any]) -> bool:
    """Whether the chains reject nearly every proposal, or have stayed apart for a long run."""
    acceptance, rhat = summary.get("acceptance"), summary["rhat_max"]
    stalled = any(note.startswith(STALLED) for note in summary.get("notes") or ())
    is_frozen = acceptance is not None and acceptance < _FROZEN
    return is_frozen or (stalled and (rhat is None or rhat > _FAR_APART))


def fit_verdict(summary: Mapping[str, Any]) -> Verdict:
    """Whether the model could have given the counts, and if not, whether that matters."""
    overall, checks = _predictive_verdict(summary), summary.get("fit_checks") or {}
    if not summary["converged"]:
        return overall
    size = MisfitSize(**stored) if (stored := summary.get("misfit_size")) else None
    if fired := suspects(checks):
        evidence = f"The likeliest cause is {finding(fired[0], checks[fired[0]])}."
        if others := [CAUSES[name].title for name in fired[1:]]:
            evidence += f" It may be why these checks fired too: {', '.join(others)}."
        if size and (size.affects_pixels or size.affects_regions):
            evidence += f" {size.amount()} {size.effect()}"
        else:
            evidence += " The image can take up such an error, however well the counts then fit."
        return Verdict("bad", _DOES_NOT_FIT, evidence, f"{_LEFT_OUT} {CAUSES[fired[0]].remedy}")
    if size:
        overall = _by_size(overall, size, summary.get("p_b"))
    return replace(overall, evidence=f"{overall.evidence} {_scope(checks)}")


def _by_size(overall: Verdict, size: MisfitSize, p_b: float | None) -> Verdict:
    """With enough counts every model fails a test, so a misfit is graded by what it does."""
    if not (size.is_sure or (p_b is not None and p_b < _DOUBTFUL_FIT)):
        return replace(overall, evidence=f"{overall.evidence} {size.amount()}")
    evidence = (
        f"{size.amount()} {size.effect()} This assumes that the part of the error which the image "
        "takes up, and so hides, is no larger than the part that shows."
    )
    if size.is_gross:
        return Verdict("bad", _DOES_NOT_FIT, evidence, f"{_LEFT_OUT} {_SEARCH}")
    if size.affects_regions:
        headline = "A small misfit makes large regions' intervals too narrow"
        advice = f"{size.allowance()} To find the cause: {_SEARCH[0].lower()}{_SEARCH[1:]}"
        return Verdict("doubtful", headline, evidence, advice)
    if size.pixels_hold:
        return Verdict("good", "The misfit is too small to matter", evidence)
    if size.is_sure:
        return Verdict("doubtful", "A misfit may make the intervals too narrow", evidence, _SEARCH)
    return replace(overall, evidence=f"{overall.evidence} {size.amount()}")


def _scope(checks: Checks) -> str:
    """What the aimed checks looked for, when none of them fired."""
    if not checks:
        return "No aimed check was made, so a wrong background or geometry could have been missed."
    if "centre" in checks:
        titles = "the geometry, the detectors, the grid"
        titles += ", the background" * ("background" in checks)
        titles += ", the μ-map" * ("mu_scale" in checks)
        unchecked = " The μ-map was not checked." * ("mu_scale" not in checks)
    else:
        parts = ("background" if name == "background" else "detectors" for name in checks)
        titles = ", ".join(f"the {part}" for part in dict.fromkeys(parts))
        unchecked = " The geometry and the μ-map were not checked."
    titles = " or ".join(titles.rsplit(", ", 1))
    return f"Separate checks found no error large enough to report in {titles}.{unchecked}"


def _predictive_verdict(summary: Mapping[str, Any]) -> Verdict:
    """Whether the model could have given the counts, by the posterior predictive p-value."""
    p_b, replicate = summary.get("p_b"), summary.get("p_b_form") == "replicate"
    pooled = summary.get("p_b_form") == "pooled"
    if p_b is None:
        why = " A list needs enough events, and a background that torchpet knows on all lines."
        return Verdict(
            "doubtful", "The fit is unknown", f"There is no predictive p-value.{why * pooled}"
        )
    evidence = f"The predictive p-value p_b is {p_b:.2g}; near 0 means misfit."
    if replicate and p_b >= _DOUBTFUL_FIT:
        evidence += " Many bins have few counts, so this test can miss a slight misfit."
    if not summary["converged"]:
        return Verdict("doubtful", "The fit cannot be judged until the run converges", evidence)
    if p_b < _MISFIT:
        return Verdict("bad", _DOES_NOT_FIT, evidence, f"{_LEFT_OUT} {_SEARCH}")
    if p_b < _DOUBTFUL_FIT:
        return Verdict("doubtful", "The model may not fit the counts", evidence, _SEARCH)
    # Empty lines alone push the replicate form toward 1: the prior holds their mean above zero.
    if p_b > _OVERFIT and not (replicate or pooled):
        advice = "That can be chance, but check that they are raw prompts, not smoothed or scaled."
        return Verdict("doubtful", "The counts vary less than Poisson noise", evidence, advice)
    return Verdict("good", "No sign of misfit in what was checked", evidence)
