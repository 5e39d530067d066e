"""What an edit leaves to be worked out from the signal: where a discharge goes, how a unit splits or lines up."""

import numpy as np

from ...dsp.arrays import F32, F64
from ...dsp.events import UnitUpdate
from ...dsp.metrics.potential import largest_channel
from ...errors import UserError
from .capture import Capture
from .remeasure import second_shape


def _cut(capture: Capture, unit: int, times_s: F64, half_s: float) -> F32:
    """The signal around each time, a row each, on the channel where a unit is largest."""
    template, half = capture.units[unit].template, round(half_s * capture.info.rate_hz)
    channel, centres = (
        largest_channel(template) if template else 0,
        np.round(times_s * capture.info.rate_hz).astype(int),
    )
    return np.nan_to_num(
        [capture.source_of(unit).read(at - half, at + half + 1)[:, channel] for at in centres.tolist()]
    )


def best_place(capture: Capture, unit: int, time_s: float) -> float:
    """Where near a time the unit's template fits best: a finger is less exact than a discharge."""
    if not 0 <= time_s <= capture.meta["duration_s"]:
        raise UserError(f"{time_s:g} s is outside the capture.")
    if np.abs(capture.trains[unit] - time_s).min() < 0.003:
        raise UserError(f"Unit {unit} already has a discharge there.")
    usual = np.diff(np.median(_cut(capture, unit, capture.trains[unit][-30:], 0.003), axis=0))
    near = _cut(capture, unit, np.array([time_s]), 0.005)[0]
    for train in capture.neighbours_of(unit).values():  # or a neighbour would draw it away
        for other_s in train[np.abs(train - time_s) < 0.008].tolist() if len(train) >= 5 else ():
            near = near - np.median(_cut(capture, unit, train[-30:] + time_s - other_s, 0.005), axis=0)
    products = np.correlate(np.diff(near), usual, "valid")
    return time_s + float(products.argmax() - len(products) // 2) / capture.info.rate_hz


def ids_of_second_shape(capture: Capture, unit: int) -> list[int]:
    mine = capture.firings[capture.firings["unit"] == unit]
    if len(mine) < 6:
        raise UserError("A train needs 6 discharges to be split.")
    half_s = 0.003 if capture.info.electrode == "needle" else 0.012
    return mine["id"][second_shape(_cut(capture, unit, mine["time_s"], half_s))].tolist()


def merge_shift_s(unit: UnitUpdate, into: UnitUpdate) -> float:
    """Two units may be timed by different peaks of one potential."""
    if unit.template is None or into.template is None:
        return 0.0
    a, b = (np.diff(update.samples, axis=0) for update in (unit.template, into.template))
    products = np.sum([np.correlate(a[:, c], b[:, c], "full") for c in range(a.shape[1])], axis=0)
    return float(products.argmax() - len(b) + 1) / unit.template.rate_hz
