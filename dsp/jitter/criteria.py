"""The clinical criteria for a fibre's spike, as seen through the 1 kHz high-pass of a jitter study.

Each discharge is aligned on the spike itself before it is judged, so high jitter costs a spike nothing.
"""

import math

import numpy as np

from .._kernels.filters import high_pass_rows
from ..arrays import F32, F64, median, middle_row, runs
from ..preprocessing.resample import cut_windows

HIGH_PASS_HZ = 1000.0
CLINICAL_RATE_HZ = 20_000  # the criteria and the limits were set with a 10 kHz band
_LEAST_UV = 50.0  # peak to peak
_LEAST_SHARE = 0.1  # of the unit's largest spike, in place of that where the source is not calibrated
_RISE_US = 300.0
_RISEN = 0.75  # of the least size, within that time. The rest may lie in the trough that follows
_FAST_SHARE = 0.6  # of any spike's edge. The rest is its slow foot
_AT_MARK_US = 100.0  # the steepest point lies this close to the mark
_REACH_US = 500.0
_SHOULDER = 0.25  # of the steepest slope: a second climb by this much within the edge

TOO_SMALL, TOO_SLOW, NOTCHED = "is too small", "rises too slowly", "has a notch or a shoulder"


def high_passed(rows: F32, step_us: float) -> F32:
    """Along each row, by a first-order filter, as on a clinical machine."""
    return high_pass_rows(np.ascontiguousarray(rows, np.float32), math.exp(-2 * math.pi * HIGH_PASS_HZ * step_us / 1e6))


def least_size(rows: F32, calibrated: bool) -> float:
    """That a spike in these high-passed discharges must have."""
    return _LEAST_UV if calibrated else _LEAST_SHARE * median(np.ptp(rows, axis=1))


def objection_to(rows: F32, times: F64, step_us: float, least: float) -> str:
    """What is wrong with a spike, if anything. `rows` are high-passed, with sharp edges rising at these `times`."""
    reach, near = round(_REACH_US / step_us), math.ceil(_AT_MARK_US / step_us)
    timed = np.flatnonzero((times >= reach) & (times < rows.shape[1] - reach))
    if not len(timed):
        return TOO_SMALL
    starts = timed * rows.shape[1] + times[timed] - reach
    spike = middle_row(cut_windows(rows.reshape(-1, 1), starts, 2 * reach + 1)[:, :, 0])
    slope = np.diff(spike)
    steepest = reach - near + int(slope[reach - near : reach + near].argmax())
    first, last = next(((a, b) for a, b in runs(slope > 0).tolist() if a <= steepest < b), (0, 0))
    half = round(_RISE_US / 2 / step_us)
    foot, top = max(first, steepest - half), min(last, steepest + 1 + half)  # of the fast part
    risen = spike[top] - spike[foot]
    if first == last or risen < _RISEN * least or spike[last] - spike[first:].min() < least:
        return TOO_SMALL
    if risen < _FAST_SHARE * (spike[last] - spike[first]):
        return TOO_SLOW
    if slope[steepest] < slope[first:last].max() / 2:  # the mark is itself on a shoulder
        return NOTCHED
    for side in (slope[foot : steepest + 1][::-1], slope[steepest:top]):
        if (side - np.minimum.accumulate(side)).max() > _SHOULDER * slope[steepest]:
            return NOTCHED
    return ""
