"""The four figures that every paper has. A train that is not valid is grey, and says so."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...dsp.arrays import F64
from ...dsp.events import Waveform
from ...dsp.metrics.potential import largest_channel
from ...dsp.metrics.thresholds import runs_of
from ..curation.capture import Capture
from ..curation.close_ups import stack_discharges
from ..labels import colour_of
from .tidy import Trial

_GREY = "#b0b0b0"
_SPAN_MS = (-10, 15)
_AROUND_PAIR_MS = 1.5


def _axes(axes: Axes | None) -> Axes:
    return axes or plt.subplots(figsize=(8, 4), layout="constrained")[1]


def _chosen(trial: Trial, units: Sequence[int] | None) -> Sequence[int]:
    """By default the motor units: group by group, in the order of their first discharges."""
    if unknown := set(units or ()) - trial.trains.keys():
        raise ValueError(f"There is no unit {unknown.pop()}. The units are {list(trial.trains)}.")
    motor = (number for number, unit in trial.units.items() if unit.kind == "motor_unit")
    return sorted(motor, key=lambda unit: (trial.units[unit].group, trial.trains[unit][0])) if units is None else units


def _colour(trial: Trial, unit: int) -> str:
    return colour_of(unit) if trial.units[unit].valid else _GREY


def _name(trial: Trial, unit: int) -> str:
    group = trial.units[unit].group.replace("$", r"\$")
    return f"{group} {unit}".strip() + " (not valid)" * (not trial.units[unit].valid)


def _size_unit(trial: Trial) -> str:
    return "µV" if (trial.info.calibrated if isinstance(trial, Capture) else trial.calibrated) else "counts"


def _times_ms(wave: Waveform) -> F64:
    return wave.start_ms + 1000 * np.arange(len(wave.samples), dtype=np.float64) / wave.rate_hz


def _add_force(trial: Trial, axes: Axes) -> None:
    if isinstance(trial, Capture) and (force := trial.force):
        right = axes.twinx()
        right.plot(force.times_s, force.values, "black", lw=1)
        right.set_ylabel(f"Force ({force.unit})", parse_math=False)


def raster(trial: Trial, units: Sequence[int] | None = None, axes: Axes | None = None) -> Axes:
    """A row of discharges for each unit, under the force if there is one."""
    axes, units = _axes(axes), _chosen(trial, units)
    for row, unit in enumerate(units):
        axes.vlines(trial.trains[unit], row - 0.4, row + 0.4, _colour(trial, unit), lw=0.6)
    axes.set_yticks(range(len(units)), [_name(trial, unit) for unit in units])
    axes.set(xlabel="Time (s)", ylabel="Unit")
    _add_force(trial, axes)
    return axes


def smoothed_rate(train_s: F64, window_s: float = 1.0) -> F64:
    """The firing rate at each discharge, from the IDIs under a Hann window. NaN where the unit keeps none up."""
    rates = np.full(len(train_s), np.nan)
    for run in runs_of(train_s):
        middles, idis, first = (run[1:] + run[:-1]) / 2, np.diff(run), train_s.searchsorted(run[0])
        for k, time_s in enumerate(run.tolist()):
            near = slice(*middles.searchsorted((time_s - window_s / 2, time_s + window_s / 2)))
            weights = np.cos(np.pi * (middles[near] - time_s) / window_s) ** 2
            rates[first + k] = weights.sum() / (weights @ idis[near]) if weights.any() else np.nan
    return rates


def firing_rates(
    trial: Trial, units: Sequence[int] | None = None, axes: Axes | None = None, window_s: float = 1.0
) -> Axes:
    """Each unit's smoothed rate, with the force if there is one."""
    axes = _axes(axes)
    for unit in _chosen(trial, units):
        for k, run in enumerate(runs_of(trial.trains[unit])):
            axes.plot(run, smoothed_rate(run, window_s), _colour(trial, unit), label=None if k else _name(trial, unit))
    axes.set(xlabel="Time (s)", ylabel="Firing rate (Hz)", ylim=(0, None))
    if axes.lines:
        axes.legend(ncols=5, fontsize="x-small", loc="lower center")
    _add_force(trial, axes)
    return axes


def templates(trial: Trial, units: Sequence[int] | None = None, axes: Axes | None = None) -> Axes:
    """Side by side at one scale. Each unit's largest channel is bold."""
    axes, (first_ms, last_ms) = _axes(axes), _SPAN_MS
    shown = {unit: template for unit in _chosen(trial, units) if (template := trial.units[unit].template)}
    for place, (unit, template) in enumerate(shown.items()):
        times_ms = _times_ms(template)
        inside = (times_ms >= first_ms) & (times_ms <= last_ms)
        across = place + 0.9 * ((times_ms[inside] - first_ms) / (last_ms - first_ms) - 0.5)
        for channel, samples in enumerate(template.samples[inside].T):
            axes.plot(across, samples, _colour(trial, unit), lw=1.4 if channel == largest_channel(template) else 0.4)
    axes.set_xticks(range(len(shown)), [_name(trial, unit).replace(" (", "\n(") for unit in shown], fontsize="small")
    axes.set(xlabel=f"Unit, over {last_ms - first_ms} ms", ylabel=_size_unit(trial))
    return axes


def sweeps(trial: Trial, unit: int, pair: int | None = None, axes: Axes | None = None) -> Axes:
    """A unit's last discharges, aligned on the first fibre of a pair. By default it is the unit's first pair."""
    update = trial.jitter.get(unit)
    found = [
        (k, each) for k, each in enumerate(update.pairs if update else ()) if each.whole and pair in (None, each.pair)
    ]
    if not (update and found):
        raise ValueError(f"Unit {unit} has no such fibre pair. {update.reason if update else ''}".strip())
    stack, marks_ms = stack_discharges(trial, unit) if isinstance(trial, Capture) else (update.stack, update.marks_ms)
    (index, chosen), axes = found[0], _axes(axes)
    assert stack and marks_ms is not None and chosen.whole
    span_ms = -_AROUND_PAIR_MS, chosen.ipi_us / 1000 + _AROUND_PAIR_MS
    for samples, first_ms in zip(stack.samples.T, marks_ms[:, index, 0], strict=True):
        times_ms = _times_ms(stack) - first_ms
        inside = (times_ms >= span_ms[0]) & (times_ms <= span_ms[1])
        axes.plot(times_ms[inside], samples[inside], _colour(trial, unit), lw=0.5)
    axes.set(xlabel="Time from the first fibre (ms)", ylabel=_size_unit(trial), xlim=span_ms)
    axes.set_title(f"Unit {_name(trial, unit)}: MCD {chosen.whole.mcd_us:.0f} µs")
    return axes
