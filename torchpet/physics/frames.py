"""How long a frame of a list was counted for, and how much the activity had decayed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError, number
from torchpet.physics.acquisition import Acquisition
from torchpet.physics.events import Selection
from torchpet.scan.exam import Exam


class Frame(NamedTuple):
    exposure: float  # what the duration and the decay multiply the factors by
    fraction: float  # of the whole list's exposure


def frame_of(acquisition: Acquisition, selection: Selection) -> Frame:
    """Of a pass that has ended. The activity is referred to time 0, so that all frames compare."""
    span, window = acquisition.events.span, selection.window
    if span is None or not span[1] > span[0]:
        if acquisition.must_correct_decay or window is not None:
            raise InputError(
                "it tells no duration. Leave out data.half_life and data.time, and data.quantity."
            )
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


def exam_of_frame(acquisition: Acquisition, selection: Selection) -> Exam:
    """The exam, with the times and the corrections of a pass that has ended."""
    exam, span, supplied = acquisition.exam, acquisition.events.span, acquisition.supplied
    if span is not None and span[1] > span[0]:
        start, end = np.clip(span if selection.window is None else selection.window, *span).tolist()
        exam = replace(exam, frame_start=start, frame_duration=end - start)
    applied = {
        "DECY": acquisition.half_life is not None and exam.frame_duration is not None,
        "ATTN": acquisition.mu_map is not None or supplied.factors is not None,
        "SCAT": supplied.scatter is not None or supplied.background is not None,
        "DTIM": acquisition.scanner.live is not None,
        "RAN": selection.chosen_events > selection.chosen_prompts
        or supplied.background is not None,
        "NORM": acquisition.scanner.has_norm or supplied.factors is not None,
    }
    return replace(exam, corrections=tuple(name for name in applied if applied[name]))
