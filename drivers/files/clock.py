"""Columns that keep time or count: telling them from signal, the rate that they give, and the gaps that they show."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..source import Gap, Marker
from .evidence import GUESSED, STATED, Claim
from .table import Chunk

TIME_NAME = re.compile(
    r"(^|\W|_)(time|timestamps?|zeit|temps|tiempo|tempo|elapsed)(\W|_|$)"
    r"|^(t|times|x|x_value|s|ms|min|secs?|seconds|millis|micros)$",
    re.I,
)
_LONGEST_GAP_S = 24 * 3600  # a greater jump is the clock being set
_BURST_ROWS = 1024  # the most that a host takes from a port at once
_LEAST_STEPS = 20
_USUAL_WRAP = 2**16


@dataclass(frozen=True, slots=True)
class Clock:
    step: float  # between samples, in the column's own unit
    grain: float  # what rounding or an uneven clock can add to one step
    rows: int  # from which these were measured
    wraps: int = 0  # of a sample counter: the value at which it starts again

    def claim(self, seconds: float | None, where: str) -> Claim:
        """`seconds` in the column's unit. Where that is not stated, it is the unit that gives a rate fit for EMG."""
        strength = STATED if seconds else GUESSED
        if seconds is None:
            seconds, unit = (1.0, "s") if self.step <= 0.0102 else (1e-3, "ms") if self.step <= 10 else (1e-6, "µs")
            where += f", which states no unit and is read as {unit}"
        rate_hz = 1 / (self.step * seconds)
        doubt = rate_hz * self.grain / self.step / self.rows / 10
        rounded = (near for near in (round(rate_hz), round(rate_hz, 1)) if abs(near - rate_hz) <= doubt)
        return Claim(next(rounded, round(rate_hz, 4)), where, strength)


def _last_places(values: np.ndarray) -> np.ndarray:
    """The worth of each finite value's last digit. Where a set number of digits is printed, it grows with the value."""
    decades, places = np.floor(np.log10(np.abs(values) + 1e-30)), np.zeros(len(values))
    for decade in np.unique(decades[values != 0]):
        part = values[decades == decade]
        exact = (p for p in 10 ** (decade - np.arange(10)) if np.abs(part / p - np.round(part / p)).max() < 1e-4)
        places[decades == decade] = next(exact, 0)
    return places


def find_clock(values: np.ndarray) -> Clock | None:
    """A column that rises evenly, perhaps rounded, perhaps with jumps where rows are missing."""
    rows = np.flatnonzero(np.isfinite(values))
    if (places := _last_places(values[rows])).any():  # large times that have lost digits say little of the step
        rows = rows[places <= 1.001 * max(np.ptp(values[rows]) / len(rows) * 1.01, places[places > 0].min())]
    steps = np.diff(values[rows]) / np.diff(rows)
    if len(steps) < 5 or np.mean(steps < 0) > 0.001 or not (steps > 0).any():
        return None
    typical = float(np.median(steps[steps > 0]))
    even = steps < 2.6 * typical if np.mean(steps > 1.5 * typical) > 0.02 else steps < 1.5 * typical
    even &= steps > -2 * typical
    # Time that passes mostly in frequent jumps is that of the host, which took the samples in bursts.
    jumps = np.flatnonzero(~even)
    bursts = len(jumps) > 2 and np.median(np.diff(jumps)) <= _BURST_ROWS
    if even.mean() < 0.95 or (bursts and np.median(steps[jumps]) > typical * np.median(np.diff(jumps))):
        return None
    step = float(steps[even].mean())
    if even.all():
        step = float(np.polyfit(rows, values[rows] - values[rows[0]], 1)[0])
    return Clock(step, max(0.5 * step, 1.1 * float(np.abs(steps[even] - step).max())), len(rows))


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
                known_lost, until = known_lost * (done <= until) + chunk.samples, done + _BURST_ROWS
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
        places = _last_places(times[known])[1:] * (not clock.wraps)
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
