"""Whether a train that the decomposition found belongs to a stimulator."""

import numpy as np

from ..arrays import F64, median

REMEMBERED_S = 300.0  # of stimuli
_UNSEARCHED_S = 1.1  # the latest signal, whose stimuli may not be known yet
_EARLY_S, _LATE_S = 0.003, 0.06  # where an artefact or a response lies, from its stimulus
_SAME_S = 0.002
_MOSTLY = 0.6


def is_locked(train_s: F64, stimuli_s: F64, now_s: float) -> bool | None:
    """Whether most of its recent discharges have one latency. None if it has none."""
    recent = train_s[train_s > now_s - REMEMBERED_S]
    if not len(recent):
        return None
    searched = recent[recent < max(now_s - _UNSEARCHED_S, stimuli_s[-1] + _LATE_S, recent[0] + _SAME_S)]
    latencies = searched - stimuli_s[np.maximum(0, stimuli_s.searchsorted(searched + _EARLY_S) - 1)]
    usual = median(latencies)
    return bool(-_EARLY_S < usual < _LATE_S and np.mean(np.abs(latencies - usual) < _SAME_S) > _MOSTLY)
