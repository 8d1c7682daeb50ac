"""Choosing a list's events by their time, and how long they were counted for."""

import math
from typing import NamedTuple

import numpy as np

from torchpet.errors import InputError, number
from torchpet.io.scans.options import Options
from torchpet.scan.checks import as_vector
from torchpet.scan.scanner import EventList


class Frame(NamedTuple):
    chosen: np.ndarray  # of each event
    exposure: float  # what the duration and the decay multiply the factors by


def window_of(options: Options) -> np.ndarray:
    window = as_vector("data.time", options.time)
    if len(window) != 2 or not window[0] < window[1]:
        raise InputError(f"data.time must be [start,end] in seconds; got {options.time}.")
    return window


def within(time: np.ndarray, window: np.ndarray, last: float) -> np.ndarray:
    """A window that reaches the list's ``last`` moment includes it."""
    end = min(last, float(window[1]))
    return (time >= window[0]) & ((time < end) | (end == last))


def frame_of(events: EventList, options: Options) -> Frame:
    """The activity is referred to time 0, so that all frames of a list compare."""
    half_life = events.half_life if options.half_life is None else options.half_life
    if events.time is None and options.time is not None:
        raise InputError("its events have no time. Leave out data.time.")
    everything, span = np.ones(len(events.pairs), bool), events.span
    if span is None and events.time is not None:
        span = float(events.time.min()), float(events.time.max())
    if span is None or not span[1] > span[0]:
        if options.half_life is not None or options.time is not None:
            raise InputError("it tells no duration. Leave out data.half_life and data.time.")
        return Frame(everything, 1.0)

    start, end = span
    if options.time is not None and events.time is not None:
        window = window_of(options)
        start, end = max(start, float(window[0])), min(end, float(window[1]))
        everything = within(events.time, window, span[1])
        if not end > start or not everything.any():
            raise InputError(
                f"it has no events from {window[0]:g} to {window[1]:g} s, which data.time asks "
                f"for. The list runs from {span[0]:g} to {span[1]:g} s."
            )
    seconds = end - start
    if half_life is not None:
        rate = math.log(2) / number("The half-life (data.half_life)", half_life, above=0)
        if not abs(rate * start) < 20:
            raise InputError(
                f"its events begin at {start:g} s, far beyond the half-life of {half_life:g}. "
                "Give both in seconds, and count the time from the scan's start."
            )
        seconds = math.exp(-rate * start) * -math.expm1(-rate * seconds) / rate
    return Frame(everything, seconds if events.per_second else seconds / (span[1] - span[0]))
