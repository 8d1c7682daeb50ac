"""Progress on the terminal, or a few plain lines in a log file."""

import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np
import rich.console
import rich.progress

from torchpet.progress import Activity, current, heartbeat
from torchpet.reporting.verdict import convergence_verdict, figure, fit_verdict
from torchpet.sampling.observer import Convergence, Observer, Progress

_STYLES = {"good": "green", "doubtful": "yellow", "bad": "bold red"}
_FIRST_LOG_GAP = 10.0  # seconds; the gaps then grow with the run
_LONGEST_SILENCE = 8.0  # seconds, after which a log says what is going on
_NOTICED = 1.0  # seconds that an activity has lasted before it is named


class ProgressBar(Observer):
    """Shows a bar with ESS and time left, messages, and a closing summary, on standard error."""

    def __init__(self, file: TextIO | None = None) -> None:
        self._console = rich.console.Console(
            file=file, stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._bar: rich.progress.Progress | None = None
        self._check: Convergence | None = None
        self._first: Progress | None = None  # of this phase, in this process
        self._next_line = 0.0
        self._lock = threading.RLock()  # the heartbeat draws from another thread
        self._began: float | None = None  # of the heartbeat
        self._last_line = 0.0
        self._last_step: tuple[Activity | None, str, float, str] | None = None

    def on_check(self, convergence: Convergence) -> None:
        self._check = convergence

    def on_step(self, progress: Progress) -> None:
        phase = _phase(progress)
        if self._first is None or _phase(self._first) != phase:
            self._first, self._next_line = progress, 0.0
        share, status = self._status(progress, self._first)
        if (activity := current()) and activity.name != phase:
            phase = f"{phase} ({activity.name.lower()})"
        self._last_step = activity, phase, share, status
        if self._console.is_interactive:
            self._draw(phase, share, status)
        elif progress.seconds >= self._next_line:
            self._next_line = progress.seconds + max(_FIRST_LOG_GAP, progress.seconds / 2)
            self._log(f"{phase}: {status}", progress.seconds)

    def on_finish(self, summary: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> None:
        self.close()
        for verdict in (convergence_verdict(summary), fit_verdict(summary)):
            self._console.print(f"{verdict.headline}.", style=_STYLES[verdict.grade], end=" ")
            self._console.print(f"{verdict.evidence} {verdict.advice}".rstrip())
        for name, figures in summary.get("unknowns", {}).items():
            if "mean" in figures:
                low, mean, high = (
                    figure(figures[k], ".4g") for k in ("hpdi_low", "mean", "hpdi_high")
                )
                self._console.print(f"{name} is {mean}, with a 95% interval of {low} to {high}.")
        for note in summary.get("notes", ()):
            self._console.print(f"Note: {note}")
        score = f", PSNR {figure(summary['psnr'], '.2f')} dB" if "psnr" in summary else ""
        self._console.print(
            f"{summary['chains']} chains of {summary['draws']} draws in "
            f"{_clock(summary['seconds'])}, acceptance {figure(summary['acceptance'], '.0%')}"
            f"{score}."
        )

    def close(self) -> None:
        with self._lock:
            self._last_step = None
            if self._bar is not None:
                self._bar.stop()
                self._bar = None

    def _beat(self) -> None:
        """Name the activity in hand, or repeat the last step's line if it was part of that."""
        with self._lock:
            activity, step = current(_NOTICED), self._last_step
            if step is not None and (activity is None or activity is step[0]):
                name, share, status = step[1:]
            elif activity is not None:
                name, share = activity.name, activity.done or 0.0
                status = "" if activity.done is None else f"{share:.0%}"
            else:
                return
            if self._console.is_interactive:
                self._draw(name, share, status)
            elif time.monotonic() - self._last_line >= _LONGEST_SILENCE:
                self._log(f"{name}: {status}" if status else name)

    def _say(self, text: str) -> None:
        with self._lock:
            self._last_line = time.monotonic()
            self._console.print(text)

    def _log(self, text: str, seconds: float = 0.0) -> None:
        self._say(f"[{self._elapsed() or _clock(seconds)}] {text}")

    def _elapsed(self) -> str:
        return "" if self._began is None else _clock(time.monotonic() - self._began)

    def _draw(self, name: str, share: float, status: str) -> None:
        with self._lock:
            bar = self._bar or self._start()
            fields: dict[str, Any] = {"status": status, "elapsed": self._elapsed()}
            bar.update(bar.task_ids[0], description=name, completed=share, **fields)

    def _start(self) -> rich.progress.Progress:
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.fields[elapsed]} {task.description}", markup=False),
            rich.progress.BarColumn(bar_width=20),
            rich.progress.TextColumn("{task.fields[status]}", markup=False),
            console=self._console,
            refresh_per_second=4,
            redirect_stdout=False,
            transient=True,
        )
        self._bar.add_task("", total=1.0, status="", elapsed="")
        self._bar.start()
        return self._bar

    def _status(self, now: Progress, first: Progress) -> tuple[float, str]:
        """How much of this phase is done, and a line on it."""
        warming = now.step <= now.warmup
        start, end = (0, now.warmup) if warming else (now.warmup, now.total)
        words = [f"step {now.step - start}" + (f"/{end - start}" if end else "")]
        share, left = 0.0, math.nan
        if self._check is not None and not warming and math.isfinite(self._check.ess_min):
            check = self._check
            words = [f"ESS {check.ess_min:.0f}/{check.target_ess:g}", f"R-hat {check.rhat_max:.3f}"]
            share = check.ess_min / check.target_ess
            left = check.seconds_left - (now.seconds - check.seconds)
        if end:
            share = (now.step - start) / max(1, end - start)
            if now.step > first.step:
                left = (end - now.step) * (now.seconds - first.seconds) / (now.step - first.step)
        if math.isfinite(left):
            words.append(f"{_clock(max(left, 0))} left")
        return min(share, 1.0), ", ".join(words)


@contextmanager
def narrated(observers: Sequence[Observer]) -> Iterator[None]:
    """Have the progress bar among these, if any, show every long activity of the block."""
    bar = next((observer for observer in observers if isinstance(observer, ProgressBar)), None)
    if bar is None or bar._began is not None:
        yield
        return
    bar._began = time.monotonic()
    bar._last_line = bar._began - _LONGEST_SILENCE / 2  # the imports were silent too
    try:
        with heartbeat(bar._beat, bar._say):
            yield
    finally:
        bar._began = None
        ProgressBar.close(bar)  # a subclass's own is called once, by the run


def _phase(progress: Progress) -> str:
    return "Warm-up" if progress.step <= progress.warmup else "Sampling"


def _clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"
