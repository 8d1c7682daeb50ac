"""``report.html``: one self-contained page on a run."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from torchpet.analysis.maps import RHAT_LIMIT
from torchpet.analysis.residuals import pooled_residuals
from torchpet.io.files import writing
from torchpet.io.runs.result import Result
from torchpet.reporting.causes import evidence_table
from torchpet.reporting.colours import ACTIVITY, ALARM, SIGNED, SPREAD, ceiling
from torchpet.reporting.figures import Axis, Picture, Plot, picture, plot
from torchpet.reporting.intervals import interval_panels
from torchpet.reporting.outlines import outline_path, planes_to_show
from torchpet.reporting.settings import flatten
from torchpet.reporting.verdict import convergence_verdict, fit_verdict
from torchpet.reporting.views import View, orthogonal_views
from torchpet.scan import pools

_SIDE = 300  # of an image, in screen pixels
_MOST_PLANES = 3
_MOST_OUTLINED = 4
_MOST_CHAINS = 6
_SHOWN_ELSEWHERE = ("notes", "unknowns", "fingerprint", "fit_checks", "misfit_size")


@functools.cache
def _template() -> jinja2.Template:
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(code=_code, brief=_brief)
    return pages.get_template("report.html")


def write_report(result: Result) -> Path:
    """Write ``report.html`` into the run's folder, and return its path."""
    summary = result.summary
    page = _template().render(
        name=result.folder.name,
        grid=result.scan.grid,
        length_unit=result.scan.length_unit,
        summary=summary,
        verdicts=[convergence_verdict(summary), fit_verdict(summary)],
        prior_only=int(result.maps["prior_only"].sum()),
        images=_images(result),
        profiles=_profiles(result),
        outlined=_outlined(result),
        attenuating=_attenuating(result),
        panels=interval_panels(result),
        outside=result.labels.outside if result.labels else {},
        fit_layout=result.scan.fit_layout,
        checks=evidence_table(summary.get("fit_checks") or {}),
        residuals=_residuals(result),
        counts=_kinds_of_counts(result),
        diagnostics=_diagnostics(result),
        traces=_traces(result),
        curves=[plot(name, ("", x), ("", y)) for name, (x, y) in result.curves.items()],
        facts=flatten(
            {key: value for key, value in summary.items() if key not in _SHOWN_ELSEWHERE}
        ),
        settings=flatten(result.settings),
    )
    path = result.folder / "report.html"
    with writing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return path


def _code(text: str) -> Markup:
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _brief(value: object) -> object:
    return f"{value:.5g}" if isinstance(value, float) else value


def _map(
    result: Result,
    title: str,
    values: np.ndarray,
    colours: Sequence[str],
    scale: tuple[str, float, float],
    prior_only: np.ndarray,
    names: str = "xy",
) -> Picture:
    """A slice of the image, to scale. ``names`` are the scanner's axes across it and up it."""
    grid, unit = result.scan.grid, result.scan.length_unit
    width = values.shape[1] * grid.pixel_size
    height = values.shape[0] * (grid.plane_spacing if names[1] == "z" else grid.pixel_size)
    across, up = (
        Axis(f"{name} ({unit})", -size / 2, size / 2, _SIDE * size / max(width, height))
        for name, size in zip(names, (width, height), strict=True)
    )
    return picture(title, values, (across, up), colours, scale, prior_only)


def _planes(image: np.ndarray) -> np.ndarray:
    return image.reshape(-1, *image.shape[-2:])


def _views(result: Result) -> list[View]:
    """Each of a few planes, or else three orthogonal slices."""
    mean = result.mean
    if mean.ndim == 2:
        return [View("", "xy", ())]
    if len(mean) <= _MOST_PLANES:
        return [View(f", plane {plane}", "xy", (plane,)) for plane in range(len(mean))]
    return orthogonal_views(np.where(result.maps["prior_only"], 0, mean))


def _images(result: Result) -> list[Picture]:
    prior_only, unit = result.maps["prior_only"], result.scan.activity_unit
    kinds = [
        (title, image, colours, (unit, 0.0, ceiling(image[~prior_only])))
        for title, image, colours in (
            ("Posterior mean", result.mean, ACTIVITY),
            ("Width of the 95% interval", result.hpdi_width, SPREAD),
        )
    ]
    return [
        _map(result, title + words, image[where], colours, scale, prior_only[where], names)
        for words, names, where in _views(result)
        for title, image, colours, scale in kinds
    ]


def _outlined(result: Result) -> list[Picture]:
    """The mean with the labels' outlines, in the planes that show the most of them."""
    if result.labels is None:
        return []
    mean, prior_only = _planes(result.mean), _planes(result.maps["prior_only"])
    scale = (result.scan.activity_unit, 0.0, ceiling(mean[~prior_only]))
    pictures = []
    shown = planes_to_show(result.labels.values, result.mean.shape, _MOST_OUTLINED)
    for plane, labels in shown.items():
        title = "Outlines on the mean" + (f", plane {plane}" if result.mean.ndim == 3 else "")
        plain = _map(result, title, mean[plane], ACTIVITY, scale, prior_only[plane])
        pictures.append(replace(plain, outlines=outline_path(labels), cells=labels.shape))
    return pictures


def _attenuating(result: Result) -> list[Picture]:
    """The mean with the mu-map's outline, which shows a map that is mirrored or shifted."""
    tissue, mean, prior_only = result.scan.mu_outline, result.mean, result.maps["prior_only"]
    if tissue is None or tissue.shape != mean.shape:
        return []
    scale = (result.scan.activity_unit, 0.0, ceiling(mean[~prior_only]))
    pictures = []
    for words, names, where in _views(result):
        title, seen = f"The μ-map's outline{words}", tissue[where].astype(np.int8)
        plain = _map(result, title, mean[where], ACTIVITY, scale, prior_only[where], names)
        pictures.append(replace(plain, outlines=outline_path(seen), cells=seen.shape))
    return pictures


def _profiles(result: Result) -> list[Plot]:
    """The row and the column through the hottest pixel that the scan saw."""
    scan = result.scan
    seen = np.where(result.maps["prior_only"], -np.inf, result.mean)
    *planes, row, column = np.unravel_index(np.argmax(seen), seen.shape)
    rows, columns = seen.shape[-2:]
    x = (np.arange(columns) - (columns - 1) / 2) * scan.grid.pixel_size
    y = ((rows - 1) / 2 - np.arange(rows)) * scan.grid.pixel_size
    words = "".join(f", plane {plane}" for plane in planes)
    lines: list[tuple[str, np.ndarray, str, tuple[Any, ...]]] = [
        ("x", x, f"y = {y[row]:.4g}", (*planes, row, slice(None))),
        ("y", y, f"x = {x[column]:.4g}", (*planes, slice(None), column)),
    ]
    return [
        plot(
            f"Profile at {where} {scan.length_unit}{words}",
            (f"{name} ({scan.length_unit})", places),
            (scan.activity_unit, result.mean[line]),
            band=(result.hpdi_low[line], result.hpdi_high[line]),
            dashed=None if scan.truth is None else scan.truth[line],
        )
        for name, places, where, line in lines
    ]


def _kinds_of_counts(result: Result) -> list[Plot]:
    """Prompts, trues, scatter and randoms across the scanner, if the scatter was estimated."""
    if (scatter := result.scan.scatter) is None:
        return []
    own = scatter.profile({name: result.unknowns[name].mean() for name in scatter.amplitudes})
    rows = np.stack([own.prompts, own.trues, own.scatter, own.randoms]) / np.diff(own.s).min()
    drawn = plot("Counts by distance from the axis", ("s (mm)", own.s), ("counts per mm", rows))
    return [replace(drawn, legend=("prompts", "trues", "scatter", "randoms"))]


def _residuals(result: Result) -> list[Picture]:
    drawn = {
        "sinogram": _residuals_of_a_sinogram,
        "pools": _residuals_of_pools,
        "bins": _residuals_by_index,
    }
    return drawn[result.scan.fit_layout](result)


def _residuals_of_a_sinogram(result: Result) -> list[Picture]:
    scan = result.scan
    residuals, side = pooled_residuals(scan.counts, result._expected)
    views, bins = residuals.shape
    across = Axis.around(f"s ({scan.length_unit})", scan.bin_positions, _SIDE, 0.5 / bins)
    # Bins may be unevenly spaced, so each column of the picture shows the bin nearest to it.
    order = np.argsort(scan.bin_positions)
    places = np.linspace(across.start, across.stop, 4 * bins + 1)[1::2]
    nearest = order[np.rint(np.interp(places, scan.bin_positions[order], range(bins))).astype(int)]
    title = "Sinogram residuals" + (f", in blocks of {side} × {side} bins" if side > 1 else "")
    title += ", planes summed" if scan.counts.ndim == 3 else ""
    axes = across, Axis("view", views - 0.5, -0.5, _SIDE)
    return [picture(title, residuals[:, nearest], axes, SIGNED, ("Poisson sd", -4, 4))]


def _residuals_of_pools(result: Result) -> list[Picture]:
    """A list's coarse sinogram, one slab after another; none where its means are unknown."""
    scan, expected = result.scan, result._expected
    residuals = (scan.fitted_counts() - expected) / np.sqrt(expected)
    reach, slabs = pools.reach(scan.grid), len(residuals)
    axes = (
        Axis(f"s ({scan.length_unit})", -reach, reach, _SIDE),
        Axis("angle (°)", 180, 0, 0.7 * _SIDE),
    )
    pictures = []
    for slab in np.flatnonzero(np.isfinite(residuals).any(axis=(1, 2))):
        title = "Pooled residuals"
        if len(scan.grid.shape) == 3:
            length = scan.grid.shape[0] * scan.grid.plane_spacing
            low, high = ((edge / slabs - 0.5) * length for edge in (slab, slab + 1))
            title += f", z from {low:.3g} to {high:.3g} {scan.length_unit}"
        pictures.append(picture(title, residuals[slab], axes, SIGNED, ("Poisson sd", -4, 4)))
    return pictures


def _residuals_by_index(result: Result) -> list[Picture]:
    """The counts' last two axes, as they are stored; a single axis is folded into rows."""
    counts, expected = result.scan.counts, result._expected
    if counts.ndim == 1:
        width = math.isqrt(len(counts) - 1) + 1
        counts, expected = (
            np.pad(x, (0, -len(x) % width), constant_values=np.nan).reshape(-1, width)
            for x in (counts, expected)
        )
    residuals, side = pooled_residuals(counts, expected)
    rows, columns = residuals.shape
    axes = Axis("bin", -0.5, columns - 0.5, _SIDE), Axis("row of bins", rows - 0.5, -0.5, _SIDE)
    title = "Residuals" + (f", in blocks of {side} × {side} bins" if side > 1 else "")
    return [picture(title, residuals, axes, SIGNED, ("Poisson sd", -4, 4))]


def _diagnostics(result: Result) -> list[Picture]:
    words = ", worst over the planes" if result.mean.ndim == 3 else ""
    sampled = _planes(result.support)
    ess = _planes(result.ess).min(0, where=sampled, initial=np.inf)
    rhat = _planes(result.rhat).max(0, where=sampled, initial=0)
    ess[~sampled.any(0)] = rhat[~sampled.any(0)] = np.nan
    prior_only = _planes(result.maps["prior_only"]).min(0)
    top = max(RHAT_LIMIT, min(ceiling(rhat), 2.0))
    return [
        _map(result, f"Bulk ESS{words}", ess, SPREAD, ("draws", 0, ceiling(ess)), prior_only),
        _map(result, f"R-hat{words}", rhat, ALARM, ("ratio", 1, top), prior_only),
    ]


def _traces(result: Result) -> list[Plot]:
    slowest = int(np.argmin(np.where(result.support, result.ess, np.inf)))
    indices = np.unravel_index(slowest, result.ess.shape)
    names = ("plane", "row", "column")[-len(indices) :]
    where = ", ".join(f"{name} {index}" for name, index in zip(names, indices, strict=True))
    values = result._stored.pixels(slowest, slowest + 1)[:, :, 0]
    series = [(f"Slowest pixel ({where})", result.scan.activity_unit, values)]
    series += [(name, name, x) for name, x in result.unknowns.items() if x.ndim == 2]
    if "energy" in result.trace:
        series.append(("Energy", "energy", result.trace["energy"]))
    return [
        plot(title, ("draw", np.arange(chains.shape[1])), (unit, _extremes(chains)))
        for title, unit, chains in series
    ]


def _extremes(chains: np.ndarray) -> np.ndarray:
    """A few chains, from the one with the lowest mean to the one with the highest."""
    ranks = np.unique(np.linspace(0, len(chains) - 1, _MOST_CHAINS).astype(int))
    return chains[np.argsort(chains.mean(1))[ranks]]
