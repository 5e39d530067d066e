"""Decomposing a signal that is already in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from rich.console import Console
from rich.progress import track

from ...daemon.warmup import compile_kernels
from ...dsp.arrays import F64, Tape
from ...dsp.earlier import Analysed, EarlierUnits
from ...dsp.engine import Engine
from ...dsp.events import REMOVED, Event, JitterUpdate, Notice, Potentials, Revisions, UnitUpdate
from ...dsp.settings import Electrode, Settings
from ..curation.capture import Capture
from ..curation.close_ups import stack_of
from ..curation.signal import Columns

_BLOCK_S = 10.0
_LONG_S = 30.0  # of signal, from which progress is shown
_SWEEPS, _MARGIN_S = 20, 0.05


@dataclass(frozen=True, slots=True)
class Decomposition:
    trains: dict[int, F64]  # discharge times in seconds, by unit
    units: dict[int, UnitUpdate]
    jitter: dict[int, JitterUpdate]
    notices: list[Notice]
    electrode: Electrode | None = None
    calibrated: bool = True
    duration_s: float = 0.0
    earlier: EarlierUnits | None = None  # that it started with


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


def _with_sweeps(update: JitterUpdate, result: Decomposition, samples: np.ndarray, rate_hz: float) -> JitterUpdate:
    """The result does not keep the signal, so they are cut now."""
    train_s, tape = result.trains[update.unit][-_SWEEPS - 1 :], Tape(samples.shape[1])
    first, last = (max(0, round(time_s * rate_hz)) for time_s in (train_s[0] - _MARGIN_S, train_s[-1] + _MARGIN_S))
    tape.append(samples[first:last].astype(np.float32))
    source, unit = Columns(tape, slice(None)), result.units[update.unit]
    stack, marks_ms = stack_of(source, rate_hz, unit, train_s - first / rate_hz, update.pairs)
    return replace(update, stack=stack, marks_ms=marks_ms)


def decompose(
    signal: ArrayLike,
    rate_hz: float,
    settings: Settings | None = None,
    *,
    units_from: Analysed | str | Path | None = None,
) -> Decomposition:
    """Decompose samples in µV, shaped (samples,) or (samples, channels). NaN marks a missing sample."""
    samples = np.asarray(signal)
    if samples.ndim not in (1, 2):
        raise ValueError(f"Expected samples shaped (samples,) or (samples, channels), not {samples.shape}.")
    settings = replace(settings or Settings(), interim=False)
    units_from = Capture(Path(units_from)) if isinstance(units_from, str | Path) else units_from
    earlier = EarlierUnits.of(units_from) if units_from else None
    engine = Engine(rate_hz, samples.shape[1] if samples.ndim == 2 else 1, settings, units_from=earlier)
    compile_kernels()

    def events() -> Iterable[Event]:
        step, console = round(_BLOCK_S * rate_hz), Console(stderr=True)
        hidden = len(samples) < _LONG_S * rate_hz or not (console.is_terminal or console.is_jupyter)
        starts = range(0, len(samples), step)
        for start in track(starts, "Decomposing", console=console, transient=True, disable=hidden):
            yield from engine.push(samples[start : start + step])
        yield from engine.finish()

    result = replace(collect(events()), electrode=engine.electrode, calibrated=settings.calibrated, earlier=earlier)
    result = replace(result, duration_s=len(samples) / rate_hz)
    for unit, update in result.jitter.items():
        if update.pairs and update.stack is None:
            result.jitter[unit] = _with_sweeps(update, result, samples.reshape(len(samples), -1), rate_hz)
    return result
