"""Moments of a capture as its owner knows them: by the clock where that is known, else from the start."""

import math

import numpy as np

from ..curation.capture import Capture
from ..labels import clock

HOUR_S, DAY_S = 3600, 86_400
_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)


def ticks(capture: Capture, most: int) -> list[tuple[float, str]]:
    """Round times for an axis, with their labels."""
    wall, end_s = None if capture.needle else capture.wall_clock, capture.meta["duration_s"]
    length_s = (wall.at(end_s) - wall.at(0)).total_seconds() if wall else end_s
    step_s = next((s for s in _STEPS_S if length_s / s < most), DAY_S * math.ceil(length_s / most / DAY_S))
    if wall is None:
        return [(at, clock(at)) for at in np.arange(0, end_s + 1e-9, step_s).tolist()]
    layout = "%H:%M" if step_s >= 60 else "%H:%M:%S"
    marks = wall.marks(step_s, end_s)
    return [(at, f"{when:{layout if when.hour or when.minute or when.second else '%d %b'}}") for at, when in marks]


def divisions(capture: Capture, step_s: int) -> tuple[list[float], list[str]]:
    """The edges of the capture's hours or days, and a label for each. The first and last may be cut short."""
    wall, end_s = None if capture.needle else capture.wall_clock, capture.meta["duration_s"]
    if wall is None:
        starts = np.arange(0, end_s, step_s).tolist()
        labels = [f"Day {k + 1}" if step_s == DAY_S else f"{k}:00" for k in range(len(starts))]
        return [*starts, end_s], labels
    marks = [(0.0, wall.at(0)), *(mark for mark in wall.marks(step_s, end_s) if 0 < mark[0] < end_s)]
    layout = "%a %d %b" if step_s == DAY_S else "%d %b %H:%M"
    return [*(at for at, _ in marks), end_s], [f"{when:{layout}}" for _, when in marks]
