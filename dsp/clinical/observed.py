"""When a unit could be seen, and its activity in that time."""

import numpy as np

from ..arrays import F64
from ..events import Notice, UnitUpdate
from ..measures import Measures
from ..metrics.activity import activity_measures, epoch_duty_pct, join_spans
from ..metrics.potential import largest_channel


def excluded_spans(notices: list[Notice], unit: UnitUpdate | None = None) -> F64:
    """Where the analysis could not see discharges. A unit is also unseen while the lead that shows it best is off."""
    channel = 1 + largest_channel(unit.template) if unit and unit.template else None
    unseen = [
        n
        for n in notices
        if n.kind in ("spasm", "pause")
        or (n.kind == "gap" and n.lost_to != "capture")
        or (n.kind == "artifact" and n.size)
        or (n.kind == "alarm" and n.channel == channel)
    ]
    unseen = [n for n in unseen if n.group in ("", unit.group if unit else "")]
    return join_spans([(n.time_s, np.inf if n.end_s is None else n.end_s) for n in unseen if n.end_s or n.channel])


def whole_activity(unit: UnitUpdate, times_s: F64, notices: list[Notice], duration_s: float) -> Measures:
    """A unit's firing and activity over the whole capture."""
    excluded, end_s = excluded_spans(notices, unit), max(duration_s, times_s.max(initial=0) + 1e-6)
    return activity_measures(times_s, excluded, 0, end_s) | {"epoch_duty_pct": epoch_duty_pct(times_s, excluded, end_s)}
