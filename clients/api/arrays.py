"""Decomposing a signal that is already in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...daemon.warmup import compile_kernels
from ...dsp.arrays import F64
from ...dsp.engine import Engine
from ...dsp.events import REMOVED, Event, JitterUpdate, Notice, Potentials, Revisions, UnitUpdate
from ...dsp.settings import Settings

_BLOCK_S = 10.0


@dataclass(frozen=True, slots=True)
class Decomposition:
    trains: dict[int, F64]  # discharge times in seconds, by unit
    units: dict[int, UnitUpdate]
    jitter: dict[int, JitterUpdate]
    notices: list[Notice]


def collect(events: Iterable[Event]) -> Decomposition:
    """Apply every revision and merge, as a subscriber would."""
    assignments: dict[int, tuple[float, int]] = {}
    units, jitter, notices = {}, {}, []
    for event in events:
        match event:
            case Potentials(rows):
                assignments |= {id_: (time_s, unit) for id_, time_s, unit, *_ in rows.tolist()}
            case Revisions(rows):
                assignments |= {
                    id_: (time_s, unit * (change != REMOVED)) for id_, time_s, unit, *_, change in rows.tolist()
                }
            case UnitUpdate():
                units[event.unit] = event
                if into := event.merged_into:
                    assignments |= {
                        k: (time_s + event.shift_s, into)
                        for k, (time_s, unit) in assignments.items()
                        if unit == event.unit
                    }
            case JitterUpdate():
                jitter[event.unit] = event
            case Notice():
                notices.append(event)
    times: dict[int, list[float]] = {}
    for time_s, unit in assignments.values():
        times.setdefault(unit, []).append(time_s)
    trains = {unit: np.sort(times[unit]) for unit in sorted(times) if unit}
    return Decomposition(trains, {u: units[u] for u in trains}, {u: jitter[u] for u in trains if u in jitter}, notices)


def decompose(signal: ArrayLike, rate_hz: float, settings: Settings | None = None) -> Decomposition:
    """Decompose samples in µV, shaped (samples,) or (samples, channels). NaN marks a missing sample."""
    samples = np.asarray(signal)
    if samples.ndim not in (1, 2):
        raise ValueError(f"Expected samples shaped (samples,) or (samples, channels), not {samples.shape}.")
    settings = replace(settings or Settings(), interim=False)
    engine = Engine(rate_hz, samples.shape[1] if samples.ndim == 2 else 1, settings)
    compile_kernels()

    def events() -> Iterable[Event]:
        step = round(_BLOCK_S * rate_hz)
        for start in range(0, len(samples), step):
            yield from engine.push(samples[start : start + step])
        yield from engine.finish()

    return collect(events())
