"""Telling a run that is on its way to convergence from one that is not."""

_HOPELESS = 100  # times its length so far
_SPAN, _LEAST_GAIN = 4, 1.5  # a run that grows fourfold should need a quarter of what it did
STALLED = "The run was stopped, since"
_ADVICE = "A number for `engine.max_seconds` lets `torchpet resume` go on regardless."


class Course:
    """Follows a run's *need*: how many times longer its diagnostics say that it must be.

    The need of chains that mix falls in proportion to their length. ``trouble`` says what is wrong
    if it does not, as of the last check.
    """

    def __init__(self) -> None:
        self._checks: list[tuple[int, float]] = []
        self.trouble: str | None = None

    def add(self, steps: int, need: float, afresh: bool = False) -> None:
        """Record a check. ``afresh`` is for one of other pixels, which cannot be compared."""
        self._checks = [*([] if afresh else self._checks), (steps, need)]
        earlier = [then for length, then in self._checks if length * _SPAN <= steps]
        if need > _HOPELESS:
            why = f"it would have to be more than {_HOPELESS} times longer to converge"
        elif earlier and need * _LEAST_GAIN > earlier[-1]:
            why = f"its worst ESS or R-hat hardly improved while it grew {_SPAN} times longer"
        else:
            why = None
        self.trouble = why and f"{STALLED} {why}. {_ADVICE}"
