"""Short spans of a decomposed signal classified again, with all around them already subtracted."""

from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, I64, Records
from ...kernels import LANES, inner_kernel, kernel
from .fit import HINT, MAX_SPIKES, Workspace, count_before, load_segment, noise_cost, timing_odds
from .model import NO_UNIT, PHASES, Model
from .search import search
from .verdict import add_wave, note_unexplained, write_verdict

ROWS_A_SPAN = MAX_SPIKES + 6
_DRIFTED = 10.0  # log odds by which an earlier fit must beat today's templates to stand


class Trains(NamedTuple):
    """Every unit's discharges, unit after unit."""

    starts: I64
    times: F64
    sure: np.ndarray
    intervals: F64  # the unit's mean interval around each


@inner_kernel
def _brief(work: Workspace, trains: Trains, low: float, high: float, offset: int) -> None:
    """Give the search each unit's discharges to either side of the span."""
    for u in range(len(work.rhythms)):
        rhythm, first, last = work.rhythms[u], trains.starts[u], trains.starts[u + 1]
        left = count_before(trains.times, first, last, low) - 1
        right = count_before(trains.times, left + 1, last, high)
        if last > first:
            rhythm["interval"] = trains.intervals[min(right, last - 1)]
        rhythm["latest"] = trains.times[left] - offset if left >= first else -np.inf
        rhythm["soonest"] = trains.times[right] - offset if right < last else np.inf
        while left >= first and not trains.sure[left]:
            left -= 1
        while right < last and not trains.sure[right]:
            right += 1
        rhythm["previous"] = trains.times[left] - offset if left >= first else -np.inf
        rhythm["following"] = trains.times[right] - offset if right < last else np.inf


@inner_kernel
def _template_of(model: Model, form: int) -> int:
    for u in range(len(model.templates)):
        if model.templates[u]["form"] == form:
            return u
    return -1


@kernel
def classify_spans(
    model: Model,
    work: Workspace,
    trains: Trains,
    residual: F32,
    whole: F32,
    origin: int,
    spans: F64,
    budget: int,
    spikes: Records,
    waves: F32,
    slot: int,
    out: Records,
    replaced: np.ndarray,
    gains: F64,
) -> int:
    """Replace the `spikes` in each span, in `residual` too, until the budget of operations is spent.

    Spans do not overlap, and `spikes` are in the order of their anchors. New verdicts go to `out` and their waves from
    row `slot` on. `gains` gets each span's change of score. With no room in `out`, nothing else changes.
    """
    channels, per_cell, segment = model.channels, LANES // model.channels, work.segment[0]
    anchors, count, hint = spikes["anchor"].copy(), 0, work.hypotheses[HINT]
    for s in range(len(spans)):
        low, high = spans[s, 0], spans[s, 1]
        offset = (int(low) - model.before - origin) // per_cell * per_cell - 2 * per_cell + origin
        start, size = (offset - origin) * channels, ((int(high) + model.after - offset) // per_cell + 3) * LANES
        if start < 0 or start + size > residual.size or segment["work"] > budget:
            continue
        load_segment(model, work, residual, whole, start, size, low)
        segment["low"], segment["high"] = int(low) - offset - 1, int(high) - offset + 2
        _brief(work, trains, low - 2, high + 2, offset)
        score = -noise_cost(work.signal, 0, size, work.slack, model.tail_weight)
        first = last = count_before(anchors, 0, len(anchors), low)
        hint["count"], restored, known = 0, 0, True
        while last < len(spikes) and anchors[last] < high and restored < MAX_SPIKES:
            spike, last = spikes[last], last + 1
            if spike["form"] != NO_UNIT:
                add_wave(work.signal[:size], offset * channels, spike, waves, 1.0)
                u, restored = _template_of(model, spike["form"]), restored + 1
                score -= spike["cost"]
                if u >= 0:
                    hint["template"][hint["count"]] = u
                    hint["lag"][hint["count"]] = round((spike["anchor"] - offset) * PHASES)
                    hint["count"] += 1
                    score += timing_odds(model, work, u, spike["position"] - offset, np.inf)[1]
                known &= u >= 0
        best = search(model, work)
        chosen = work.hypotheses[best]
        gains[s] = chosen["score"] - score
        if count + ROWS_A_SPAN + size // LANES > len(out) or (known and gains[s] < -_DRIFTED):
            continue
        for k in range(first, last):
            replaced[k] = True
            add_wave(residual, origin * channels, spikes[k], waves, 1.0)
        for i in range(chosen["count"]):
            write_verdict(model, work, best, i, offset, out[count + i], waves, slot)
            add_wave(residual, origin * channels, out[count + i], waves, -1.0)
            slot += 1
        written, cells = count + chosen["count"], (int(low) - origin) // per_cell
        end = note_unexplained(
            model, residual, whole, origin, cells, (int(high) - origin) // per_cell + 2, out, count, written
        )
        for k in range(written, end):
            if low <= out[k]["anchor"] < high:
                out[written] = out[k]
                written += 1
        count = written
    return count
