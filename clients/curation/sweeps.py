"""A unit's discharges as sweeps cut from the signal, and the jitter of two spikes that the examiner chose in them."""

import dataclasses

import numpy as np

from ...drivers.source import SourceInfo
from ...dsp.arrays import F32, F64
from ...dsp.events import FibrePair, UnitUpdate, Waveform
from ...dsp.jitter.aligned import time_chosen_spikes
from ...dsp.metrics.potential import largest_channel
from ...dsp.preprocessing.resample import cut_windows
from ...errors import UserError
from .signal import Columns

_HALF_MS = 20.0
_TIMED = 400  # the latest discharges
_MARGIN = 8  # samples that the interpolation reads to either side


def cut_sweeps(source: Columns, rate_hz: float, unit: UnitUpdate, times_s: F64) -> Waveform:
    """One a column, on the channel where the unit is largest."""
    channel, half = largest_channel(unit.template) if unit.template else 0, round(_HALF_MS / 1000 * rate_hz)
    rows: list[F32] = []
    for time_s in times_s.tolist():
        first = int(time_s * rate_hz) - half - _MARGIN
        raw = np.nan_to_num(source.read(first, first + 2 * (half + _MARGIN) + 1)[:, channel, None])
        rows.append(cut_windows(raw - np.median(raw), np.array([time_s * rate_hz - half - first]), 2 * half)[0, :, 0])
    return Waveform(np.array(rows).T, rate_hz, -1000 * half / rate_hz)


def own_pair(
    source: Columns,
    info: SourceInfo,
    unit: UnitUpdate,
    train_s: F64,
    places_ms: tuple[float, float],
    negative: int,
) -> tuple[FibrePair, str]:
    """The pair near two places, from the discharge time, and what the clinical criteria hold against it."""
    times_s = train_s[-_TIMED:]
    sweeps = cut_sweeps(source, info.rate_hz, unit, times_s)
    places_ms = places_ms[0] - sweeps.start_ms, places_ms[1] - sweeps.start_ms
    try:
        rows = np.ascontiguousarray(sweeps.samples.T)
        pair, objection = time_chosen_spikes(rows, times_s, info.rate_hz, places_ms, negative or 1, info.calibrated)
    except ValueError as error:
        raise UserError(str(error)) from None
    first_ms, second_ms = (place_ms + sweeps.start_ms for place_ms in pair.fibres_ms)
    return dataclasses.replace(pair, fibres_ms=(first_ms, second_ms)), objection
