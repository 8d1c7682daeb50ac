"""A run in TensorBoard, live."""

import math
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpet.analysis.diagnostics import marginals
from torchpet.analysis.maps import psnr
from torchpet.grid.labels import Labels
from torchpet.io.runs.result import Result
from torchpet.reporting.colours import ACTIVITY, SPREAD, ceiling, png
from torchpet.reporting.events import EventFile
from torchpet.reporting.intervals import interval_panels, intervals_png
from torchpet.reporting.outlines import outlined_png, planes_to_show
from torchpet.reporting.settings import flatten
from torchpet.sampling.observer import Convergence, Observer, Progress

_IMAGES = {"mean": ACTIVITY, "sd": SPREAD, "hpdi_width": SPREAD}
_IMAGE_GAP = 5.0  # seconds at least
_IMAGE_SHARE = 0.01  # of the run's time at most
_STEP_SHARE = 0.005  # of the steps so far, between points, so that a long run's file stays small
_DIAGNOSTICS = ("ess_min", "ess_median", "rhat_max")


class TensorBoard(Observer):
    """Writes event files into ``folder``, which is a run's ``tensorboard``, as one run.

    With a ``truth``, the PSNR of the mean is logged too; with ``labels``, their outlines on it.
    ``unit`` is that of the activity.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        settings: Mapping[str, Any],
        truth: np.ndarray | None = None,
        labels: Labels | None = None,
        unit: str = "a.u.",
    ) -> None:
        self._folder, self._settings, self._truth = Path(folder), settings, truth
        self._labels, self._unit = labels, unit
        self._outlined: dict[int, np.ndarray] = {}  # a plane, with its slice of the labels
        self._file: EventFile | None = None
        self._step = self._next_step = 0
        self._next_images = 0.0

    def on_step(self, progress: Progress) -> None:
        if not self._step:
            self._events().restart(progress.step)
        self._step = progress.step
        if progress.step >= self._next_step:
            self._next_step = progress.step + int(progress.step * _STEP_SHARE)
            sampler = {"acceptance": progress.acceptance, "energy": progress.energy}
            self._events().scalars(
                progress.step,
                _under("sampler", {**sampler, **progress.tuning})
                | _under("hyperparameters", progress.hyperparameters)
                | _under("unknowns", progress.unknowns),
            )

    def on_check(self, convergence: Convergence) -> None:
        step = self._step = convergence.step
        diagnostics = {name: getattr(convergence, name) for name in _DIAGNOSTICS}
        self._events().scalars(step, _under("convergence", diagnostics))
        if (start := time.monotonic()) >= self._next_images:
            draws = convergence.some_draws()
            plane = draws[:, draws.shape[1] // 2] if draws.ndim == 4 else draws
            statistics = marginals(plane.reshape(1, len(plane), math.prod(plane.shape[1:])))
            statistics["hpdi_width"] = statistics["hpdi_high"] - statistics["hpdi_low"]
            maps = {name: statistics[name].reshape(plane.shape[1:]) for name in _IMAGES}
            self._show(step, maps | {"mean": draws.mean(0)})
            cost = time.monotonic() - start
            self._next_images = start + max(_IMAGE_GAP, cost / _IMAGE_SHARE)

    def on_curve(self, name: str, x: Sequence[float], y: Sequence[float]) -> None:
        # TensorBoard plots against whole steps, so x is scaled by a power of ten.
        places, tag = np.asarray(x, float), f"curves/{name}"
        if np.any(places != np.round(places)):
            power = 3 - math.floor(math.log10(np.abs(places).max()))
            places, tag = places * 10.0**power, f"{tag} (step = x times 1e{power})"
        for place, value in sorted(zip(places, y, strict=True)):
            self._events().scalars(round(place), {tag: value})

    def on_finish(self, summary: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> None:
        step = self._step = self._step or summary["warmup"] + summary["draws"] * summary["thin"]
        diagnostics = {name: summary[name] for name in ("converged", *_DIAGNOSTICS)}
        outcome = {name: summary.get(name) for name in ("p_b", "seconds")}
        self._events().scalars(step, _under("convergence", diagnostics) | _under("result", outcome))
        for name, figures in summary.get("unknowns", {}).items():
            self._events().scalars(step, _under(f"result/{name}", figures))
        self._show(step, maps)

    def show_regions(self, result: Result) -> None:
        """Plot each region's interval, once the run has finished."""
        if panels := interval_panels(result):
            self._events().image(self._step, "regions/intervals", *intervals_png(panels))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _events(self) -> EventFile:
        """The file is made on first use, so that a refused run leaves nothing behind."""
        if self._file is None:
            self._file = EventFile(self._folder)
            self._file.hparams(flatten(self._settings))
        return self._file

    def _show(self, step: int, maps: Mapping[str, np.ndarray]) -> None:
        for name, colours in _IMAGES.items():
            plane = maps[name][len(maps[name]) // 2] if maps[name].ndim == 3 else maps[name]
            top, tag = ceiling(plane), f"colour_scale/{name} ({self._unit})"
            words = f"The colours run from 0 to the value of the scalar `{tag}`."
            picture = png(plane, colours, 0, top)
            self._events().image(step, f"posterior/{name}", picture, plane.shape, words)
            self._events().scalars(step, {tag: top})
        if self._labels is not None:
            mean = maps["mean"]
            self._outlined = self._outlined or planes_to_show(self._labels.values, mean.shape, 1)
            for index, labels in self._outlined.items():
                outlined = outlined_png(mean.reshape(-1, *mean.shape[-2:])[index], labels)
                self._events().image(step, "regions/outlines", *outlined)
        if self._truth is not None and self._truth.shape == maps["mean"].shape:
            self._events().scalars(step, {"result/psnr": psnr(maps["mean"], self._truth)})


def _under(group: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{group}/{name}": value for name, value in values.items()}
