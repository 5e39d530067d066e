"""Columns that keep time or count: telling them from signal, the rate that they give, and the gaps that they show."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..clocks import BURST_ROWS, Clock, last_places
from ..source import Gap, Marker
from .evidence import GUESSED, STATED, Claim
from .table import Chunk

TIME_NAME = re.compile(
    r"(^|\W|_)(time|timestamps?|zeit|temps|tiempo|tempo|elapsed)(\W|_|$)"
    r"|^(t|times|x|x_value|s|ms|min|secs?|seconds|millis|micros)$",
    re.I,
)
_LONGEST_GAP_S = 24 * 3600  # a greater jump is the clock being set
_LEAST_STEPS = 20
_USUAL_WRAP = 2**16


def rate_claim(clock: Clock, seconds: float | None, where: str) -> Claim:
    """`seconds` in the column's unit, if it states one."""
    if seconds:
        return Claim(clock.rate_hz(seconds), where, STATED)
    seconds, unit = clock.likely_unit
    return Claim(clock.rate_hz(seconds), f"{where}, which states no unit and is read as {unit}", GUESSED)


def find_counter(values: np.ndarray, named: bool) -> Clock | None:
    """Whole numbers that rise by one step and start again. One that is `named` as such may not have done so yet."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if len(steps) < _LEAST_STEPS or (values % 1).any() or values.min() < 0 or (step := np.median(steps)) not in (1, 2):
        return None
    turns = steps < 0
    if np.mean((steps == step) | turns) < 0.95 or turns.mean() > 0.2 or not (named or turns.sum() > 1):
        return None
    # Mostly at a power of two, but for one that has been seen to turn at another value twice.
    top, wraps = values.max(), _power_above(values.max())
    if np.count_nonzero(values[:-1][turns] == top) > 1:
        wraps = int(top + step - values.min())
    return Clock(float(step), step / 2, len(values), wraps if turns.any() else max(wraps, _USUAL_WRAP))


def _power_above(value: float) -> int:
    return 2 ** int(value).bit_length()


def _unwrapped(counts: np.ndarray, clock: Clock) -> np.ndarray:
    """The steps of a counter. One that has passed the value where it was expected to turn is wider."""
    steps = np.diff(counts)
    for k in np.flatnonzero(steps < 0).tolist():
        steps[k] += clock.wraps if counts[k] <= clock.wraps else _power_above(counts[k])
    return steps


def keeps_count(values: np.ndarray) -> bool:
    """It only rises, or rises by one step and wraps. No signal does."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < _LEAST_STEPS or not (steps > 0).any():
        return False
    return bool(np.mean(steps < 0) < 0.001 or (np.mean(steps == 1) > 0.7 and np.mean(steps <= 1) > 0.99))


def with_jumps(path: Path, chunks: Iterable[Chunk], clock: Clock, rate_hz: float) -> Iterator[Chunk]:
    """Drop the time, which is the last column, and put a gap wherever it jumps."""
    last, done = math.nan, 0
    known_lost, until = 0, 0  # of gaps among the chunks, which the time may show again up to that row
    reason = f"rows are missing, by a counter that starts again at {clock.wraps}" if clock.wraps else "rows are missing"
    for chunk in chunks:
        if not isinstance(chunk, np.ndarray):
            if isinstance(chunk, Gap):
                known_lost, until = known_lost * (done <= until) + chunk.samples, done + BURST_ROWS
            yield chunk
            continue
        chunk = chunk[np.isfinite(chunk).any(axis=1)]  # a slower channel's rows end early
        if not len(chunk):
            continue
        chunk[np.isinf(chunk)] = np.nan
        # A row whose time cannot be read still took its place.
        known = np.flatnonzero(np.isfinite(times := np.append(last, chunk[:, -1])))
        steps = _unwrapped(times[known], clock) if clock.wraps else np.diff(times[known])
        extra = steps - clock.step * np.diff(known)
        if (backward := known[1:][extra + clock.step < -max(clock.grain, 2 * clock.step)]).size:
            raise UserError(
                f"Time runs backward at sample {done + backward[0]} of {path.name}. "
                "Save each recording as a file of its own."
            )
        # A time that is rounded falls behind as well as jumping ahead. One that only jumps has lost rows.
        places = last_places(times[known])[1:] * (not clock.wraps)
        rounded = np.isin(places, places[extra < -0.05 * clock.step])
        jumps = np.flatnonzero(extra > np.maximum(clock.grain, places * rounded))
        for k, part in enumerate(np.split(chunk[:, :-1], known[1:][jumps] - 1)):
            missing = max(1, round(float(extra[jumps[k - 1]]) / clock.step)) if k else 0
            if missing and known_lost and done + known[1:][jumps[k - 1]] <= until:
                missing, known_lost = missing - known_lost, 0
                missing *= missing > max(1, clock.grain / clock.step)
            if missing > _LONGEST_GAP_S * rate_hz:
                days = missing / rate_hz / 86400
                yield Marker(f"The file's clock jumps by {days:.0f} days. The time that really passed is not known.")
                yield Gap(round(rate_hz), "the file's clock was set")
            elif missing:
                yield Gap(missing, reason)
            if len(part):
                yield part
        last = times[known[-1]] + clock.step * (len(times) - 1 - known[-1]) if len(known) else math.nan
        done += len(chunk)
