"""Short spans of a decomposed signal classified again, with all around them already subtracted."""

from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, I64, Record, Records
from ...kernels import inner_kernel, kernel, variable
from ...lanes import LANES, at
from .fit import noise_cost
from .model import NO_UNIT, PHASES
from .rhythm import IMPOSSIBLE, timing_odds
from .search import search
from .verdict import add_wave, note_unexplained, write_verdict
from .workspace import HINT, MAX_SPIKES, begin_segment

ROWS_A_SPAN = MAX_SPIKES + 6
_DRIFTED = 10.0  # log odds by which an earlier fit must beat today's templates to stand


class Trains(NamedTuple):
    """Every unit's discharges, unit after unit."""

    starts: I64
    times: F64
    sure: np.ndarray
    intervals: F64  # the unit's mean interval around each


@inner_kernel
def _count_before(ordered: F64, low: int, high: int, value: float) -> int:
    """The first index from `low` to `high` whose value is not less."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low


@inner_kernel
def _brief(work: Record, trains: Trains, low: float, high: float, offset: int) -> None:
    """Give the search each unit's discharges to either side of the span."""
    for u in range(work["units"]):
        rhythm, first, last = work["rhythms"][u], trains.starts[u], trains.starts[u + 1]
        left = _count_before(trains.times, first, last, low) - 1
        right = _count_before(trains.times, left + 1, last, high)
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
def _template_of(work: Record, form: int) -> int:
    for u in range(work["rows"]):
        if work["templates"][u]["form"] == form:
            return u
    return -1


@kernel
def classify_spans(
    works: Records,
    trains: Trains,
    residual: F32,
    whole: F32,
    origin: int,
    spans: F64,
    levels: F64,
    budget: int,
    spikes: Records,
    waves: F32,
    slot: int,
    out: Records,
    replaced: np.ndarray,
    gains: F64,
) -> int:
    """Replace the `spikes` in each span, in `residual` too, until the budget of operations is spent.

    Spans do not overlap, and each has its background's variance in `levels`. `spikes` are in the order of their
    anchors. New verdicts go to `out` and their waves from row `slot` on. `gains` gets each span's change of score.
    With no room in `out`, nothing else changes.
    """
    work, count, first = works[0], variable(0), 0
    channels, per_cell, hint = work["channels"], LANES // work["channels"], work["hypotheses"][HINT]
    flat, segment = at(residual, 0), at(work["signal"], 0)
    for s in range(len(spans)):
        low, high = spans[s, 0], spans[s, 1]
        offset = (int(low) - work["before"] - origin) // per_cell * per_cell - 2 * per_cell + origin
        start, size = (offset - origin) * channels, ((int(high) + work["after"] - offset) // per_cell + 3) * LANES
        if start < 0 or start + size > residual.size or work["spent"] > budget:
            continue
        begin_segment(work, at(residual, start), at(whole, start), size, low, levels[s])
        work["low"], work["high"] = int(low) - offset - 1, int(high) - offset + 2
        _brief(work, trains, low - 2, high + 2, offset)
        score = -noise_cost(work, segment)
        while first < len(spikes) and spikes[first]["anchor"] < low:
            first += 1
        hint["count"], last, restored, tenable = 0, first, 0, True
        while last < len(spikes) and spikes[last]["anchor"] < high and restored < MAX_SPIKES:
            spike, last = spikes[last], last + 1
            if spike["form"] != NO_UNIT:
                add_wave(segment, offset * channels, size, spike, waves, 1.0)
                u, restored, timing = _template_of(work, spike["form"]), restored + 1, IMPOSSIBLE
                if u >= 0:
                    hint["template"][hint["count"]] = u
                    hint["lag"][hint["count"]] = round((spike["anchor"] - offset) * PHASES)
                    hint["count"] += 1
                    timing = timing_odds(work, u, spike["position"] - offset, np.inf)[1]
                possible = timing > IMPOSSIBLE / 2
                score, tenable = score - spike["cost"] + timing * possible, tenable and possible
        best = search(work)
        chosen = work["hypotheses"][best]
        gains[s] = chosen["score"] - score
        if count + ROWS_A_SPAN + size // LANES > len(out) or (tenable and gains[s] < -_DRIFTED):
            continue
        for k in range(first, last):
            replaced[k] = True
            add_wave(flat, origin * channels, residual.size, spikes[k], waves, 1.0)
        for i in range(chosen["count"]):
            write_verdict(work, best, i, offset, out[count + i], waves, slot)
            add_wave(flat, origin * channels, residual.size, out[count + i], waves, -1.0)
            slot += 1
        written, cells = count + chosen["count"], (int(low) - origin) // per_cell
        end = note_unexplained(
            work, residual, whole, origin, cells, (int(high) - origin) // per_cell + 2, out, count, written
        )
        for k in range(written, end):
            if low <= out[k]["anchor"] < high:
                out[written] = out[k]
                written += 1
        count = written
    return count
