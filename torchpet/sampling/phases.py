"""Where a run's time goes."""

import time

PHASES = ("learning", "warm_up", "sampling", "diagnostics")


class Phases:
    """The ``seconds`` that this process has spent in each phase. A checkpoint holds none."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._current: str | None = None
        self._since = 0.0

    def enter(self, phase: str | None) -> None:
        """End the current phase, and begin this one, if any."""
        now = time.monotonic()
        if self._current is not None:
            self.seconds[self._current] += now - self._since
        self._current, self._since = phase, now
