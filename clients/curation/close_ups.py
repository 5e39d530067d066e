"""Views of a capture's signal: a stretch taken apart into its potentials, and a unit's discharges stacked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...dsp.arrays import F32, F64
from ...dsp.events import FibrePair, UnitUpdate, Waveform
from ...dsp.jitter.aligned import mark_fibres
from ...dsp.preprocessing.resample import cut_windows
from .capture import Capture
from .signal import Columns
from .sweeps import cut_sweeps

_OF_A_PART = 25  # discharges


@dataclass(frozen=True, slots=True)
class Part:
    id: int
    unit: int
    first: int  # the sample of the stretch at which it starts
    samples: F32


def take_apart(capture: Capture, group: str, signal: F32, start: int) -> tuple[list[Part], F32]:
    """Each unit's template at each of its discharges, scaled to fit, and what is left."""
    rate_hz, parts = capture.info.rate_hz, []
    residual = signal.copy()
    for id_, time_s, unit, _ in capture.firings_between(
        start / rate_hz - 0.03, (start + len(signal)) / rate_hz + 0.02
    ).tolist():
        template = capture.units[unit].template if unit in capture.units else None
        if template is None or capture.units[unit].group != group:
            continue
        onset = (time_s + template.start_ms / 1000) * rate_hz - start
        first = max(0, int(np.ceil(onset)))
        count = min(len(signal), int(onset + len(template.samples) / template.rate_hz * rate_hz)) - first
        if count > 1:
            step = template.rate_hz / rate_hz
            samples = cut_windows(template.samples, np.array([(first - onset) * step]), count, step)[0]
            residual[first : first + count, : samples.shape[1]] -= samples
            parts.append(Part(id_, unit, first, samples))
    for part in parts:  # the template is the latest one, and sizes drift
        left = residual[part.first : part.first + len(part.samples), : part.samples.shape[1]]
        slope = np.diff(part.samples, axis=0)
        change = np.clip(np.nansum(np.diff(left, axis=0) * slope) / (np.sum(slope**2) + 1e-30), -0.3, 0.3)
        left -= change * part.samples
        part.samples[:] *= 1 + change
    return parts, residual


def stack_discharges(capture: Capture, unit: int, count: int = 20) -> tuple[Waveform, F32 | None]:
    """A unit's last discharges, one a column, with the timed points of its fibre pairs in ms."""
    pairs = capture.jitter[unit].pairs if unit in capture.jitter else ()
    source, rate_hz = capture.source_of(unit), capture.info.rate_hz
    return stack_of(source, rate_hz, capture.units[unit], capture.trains[unit][-count - 1 :], pairs)


def stack_of(
    source: Columns, rate_hz: float, unit: UnitUpdate, train_s: F64, pairs: Sequence[FibrePair]
) -> tuple[Waveform, F32 | None]:
    times_s = train_s[:-1] if len(train_s) > 1 else train_s  # the signal may end within the last
    stack = cut_sweeps(source, rate_hz, unit, times_s)
    if not pairs:
        return stack, None
    places_ms = np.array([pair.fibres_ms for pair in pairs]) - stack.start_ms
    marks_ms = mark_fibres(np.ascontiguousarray(stack.samples.T), stack.rate_hz, places_ms.ravel()) + stack.start_ms
    return stack, marks_ms.reshape(len(times_s), -1, 2).astype(np.float32)


def templates_over_time(capture: Capture, unit: int, parts: int) -> Waveform:
    """The median MUAP of each part of a train, one a column, in time order."""
    medians = []
    for times_s in np.array_split(capture.trains[unit], min(parts, len(capture.trains[unit]))):
        spread_s = times_s[:: math.ceil(len(times_s) / _OF_A_PART)]
        sweeps = cut_sweeps(capture.source_of(unit), capture.info.rate_hz, capture.units[unit], spread_s)
        medians.append(replace(sweeps, samples=np.median(sweeps.samples, axis=1)))
    return replace(medians[0], samples=np.column_stack([each.samples for each in medians]))
