"""A column of times among the samples, in a file or on a serial line."""

from dataclasses import dataclass

import numpy as np

BURST_ROWS = 1024  # the most that a host takes from a port at once


@dataclass(frozen=True, slots=True)
class Clock:
    step: float  # between samples, in the column's own unit
    grain: float  # what rounding or an uneven clock can add to one step
    rows: int  # from which these were measured
    wraps: int = 0  # of a sample counter: the value at which it starts again

    @property
    def likely_unit(self) -> tuple[float, str]:
        """The one that gives a rate fit for EMG: its seconds and its name."""
        return (1.0, "s") if self.step <= 0.0102 else (1e-3, "ms") if self.step <= 10 else (1e-6, "µs")

    def rate_hz(self, seconds: float) -> float:
        """With so many seconds in the column's unit. It is a round number if that lies within the doubt."""
        rate_hz = 1 / (self.step * seconds)
        doubt = rate_hz * self.grain / self.step / self.rows / 10
        rounded = (near for near in (round(rate_hz), round(rate_hz, 1)) if abs(near - rate_hz) <= doubt)
        return next(rounded, round(rate_hz, 4))


def last_places(values: np.ndarray) -> np.ndarray:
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
    if (places := last_places(values[rows])).any():  # large times that have lost digits say little of the step
        rows = rows[places <= 1.001 * max(np.ptp(values[rows]) / len(rows) * 1.01, places[places > 0].min())]
    steps = np.diff(values[rows]) / np.diff(rows)
    if len(steps) < 5 or np.mean(steps < 0) > 0.001 or not (steps > 0).any():
        return None
    typical = float(np.median(steps[steps > 0]))
    even = steps < 2.6 * typical if np.mean(steps > 1.5 * typical) > 0.02 else steps < 1.5 * typical
    even &= steps > -2 * typical
    # Time that passes mostly in frequent jumps is that of the host, which took the samples in bursts.
    jumps = np.flatnonzero(~even)
    bursts = len(jumps) > 2 and np.median(np.diff(jumps)) <= BURST_ROWS
    if even.mean() < 0.95 or (bursts and np.median(steps[jumps]) > typical * np.median(np.diff(jumps))):
        return None
    step = float(steps[even].mean())
    if even.all():
        step = float(np.polyfit(rows, values[rows] - values[rows[0]], 1)[0])
    return Clock(step, max(0.5 * step, 1.1 * float(np.abs(steps[even] - step).max())), len(rows))
