"""How long a frame of a list was counted for, and how much the activity had decayed."""

import math
from typing import NamedTuple

from torchpet.errors import InputError, number
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.events import Selection


class Frame(NamedTuple):
    exposure: float  # what the duration and the decay multiply the factors by
    fraction: float  # of the whole list's exposure


def frame_of(acquisition: Acquisition, selection: Selection) -> Frame:
    """Of a pass that has ended. The activity is referred to time 0, so that all frames compare."""
    span, window = acquisition.events.span, selection.window
    if span is None or not span[1] > span[0]:
        if acquisition.must_correct_decay or window is not None:
            raise InputError("it tells no duration. Leave out data.half_life and data.time.")
        return Frame(1.0, 1.0)

    start, end = span
    if window is not None:
        start, end = max(start, float(window[0])), min(end, float(window[1]))
        if not end > start or not selection.chosen_events:
            raise InputError(
                f"it has no events from {window[0]:g} to {window[1]:g} s, which data.time asks "
                f"for. The list runs from {span[0]:g} to {span[1]:g} s."
            )
    seconds, duration = end - start, span[1] - span[0]
    fraction = seconds / duration
    if (half_life := acquisition.half_life) is not None:
        rate = math.log(2) / number("The half-life (data.half_life)", half_life, above=0)
        if not abs(rate * start) < 20:
            raise InputError(
                f"its events begin at {start:g} s, far beyond the half-life of {half_life:g}. "
                "Give both in seconds, and count the time from the scan's start."
            )
        decayed = -math.expm1(-rate * seconds)  # of the nuclei that were left at the frame's start
        fraction = math.exp(-rate * (start - span[0])) * decayed / -math.expm1(-rate * duration)
        seconds = math.exp(-rate * start) * decayed / rate
    return Frame(seconds if acquisition.per_second else seconds / duration, fraction)
