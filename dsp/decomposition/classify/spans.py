"""Short spans of a decomposed signal classified again, with all around them already subtracted.

A *span* is a range of anchors. Its discharges are put back into the residual, and the search starts from them. What
it finds takes their place, and the span gains

    score of the best hypothesis - score of the old verdicts, with the waves that were then fitted
"""

from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, I64, Mask, Record, Records
from ...kernels import inner_kernel, kernel, variable
from ...lanes import LANES
from ...linear import count_before
from ...pointers import at
from .fit import noise_cost
from .model import NO_UNIT, PHASES
from .rhythm import IMPOSSIBLE, timing_odds
from .search import search
from .verdict import add_wave, note_unexplained, write_verdict
from .workspace import HINT, MAX_SPIKES, SPARE_CELLS, begin_segment

ROWS_A_SPAN = 2 * MAX_SPIKES  # its discharges, and as many potentials that stay unexplained
_DRIFTED = 10.0  # log odds by which an earlier fit must beat today's templates to stand
_EDGE = 2  # samples that an anchor may move beyond its span


class Trains(NamedTuple):
    """Every unit's discharges, unit after unit."""

    starts: I64
    times: F64
    anchors: F64  # these say which lie in a span, as a form's times may be far from its anchors
    sure: Mask
    intervals: F64  # the unit's mean interval around each


class Stretch(NamedTuple):
    """A decomposed signal."""

    origin: int  # its first sample
    residual: F32
    whole: F32
    spikes: Records  # in the order of their anchors
    waves: F32


@inner_kernel
def _set_neighbours(work: Record, trains: Trains, low: float, high: float, offset: int) -> None:
    """Give the search each unit's discharges to either side of a span."""
    for unit in range(work["units"]):
        rhythm, first, last = work["rhythms"][unit], trains.starts[unit], trains.starts[unit + 1]
        left = count_before(trains.anchors, first, last, low) - 1
        right = count_before(trains.anchors, left + 1, last, high)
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
def _row_of(work: Record, form: int) -> int:
    for row in range(work["rows"]):
        if work["templates"][row]["form"] == form:
            return row
    return -1


@inner_kernel
def _put_back(work: Record, spikes: Records, waves: F32, first: int, high: float, offset: int) -> tuple:
    """Add the discharges from row `first` to the anchor `high` to the segment, and make them the hint.

    Returns the row after them, their score, and whether today's model allows them all.
    """
    hint, segment = work["hypotheses"][HINT], at(work["signal"], 0)
    score, tenable = -noise_cost(work, segment), True
    hint["count"], last, restored = 0, first, 0
    while last < len(spikes) and spikes[last]["anchor"] < high and restored < MAX_SPIKES:
        spike, last = spikes[last], last + 1
        if spike["form"] == NO_UNIT:
            continue
        add_wave(segment, offset * work["channels"], work["size"], spike, waves, 1.0)
        row, restored, timing = _row_of(work, spike["form"]), restored + 1, IMPOSSIBLE
        if row >= 0:
            hint["template"][hint["count"]] = row
            hint["lag"][hint["count"]] = round((spike["anchor"] - offset) * PHASES)
            hint["count"] += 1
            timing = timing_odds(work, row, spike["position"] - offset, np.inf)[1]
        possible = timing > IMPOSSIBLE / 2
        score, tenable = score - spike["cost"] + timing * possible, tenable and possible
    return last, score, tenable


@kernel
def classify_spans(
    works: Records,
    trains: Trains,
    stretch: Stretch,
    spans: F64,
    levels: F64,
    budget: int,
    slot: int,
    out: Records,
    replaced: Mask,
    gains: F64,
) -> int:
    """Classify each span again until the budget of operations is spent. Returns the rows of `out` that are filled.

    Spans do not overlap, and each has its background's variance in `levels`. The stretch's residual is changed, and
    the new waves go to its rows from `slot` on. With no room in `out`, only `gains` is written.
    """
    origin, residual, whole, spikes, waves = stretch
    work, count, first = works[0], variable(0), variable(0)
    channels, flat = work["channels"], at(residual, 0)
    per_cell = LANES // channels
    for s in range(len(spans)):
        low, high = spans[s, 0], spans[s, 1]
        first_cell = (int(low) - work["before"] - origin) // per_cell + 1 - SPARE_CELLS
        last_cell = (int(high) + work["after"] - origin) // per_cell + SPARE_CELLS
        if first_cell < 0 or last_cell * LANES > residual.size or work["spent"] > budget:
            continue
        start, size, offset = first_cell * LANES, (last_cell - first_cell) * LANES, origin + first_cell * per_cell
        begin_segment(work, at(residual, start), at(whole, start), size, low, levels[s])
        work["low"], work["high"] = int(low) - offset - _EDGE + 1, int(high) - offset + _EDGE
        _set_neighbours(work, trains, low - _EDGE, high + _EDGE, offset)
        while first < len(spikes) and spikes[first]["anchor"] < low:
            first += 1
        last, old_score, tenable = _put_back(work, spikes, waves, first, high, offset)
        best = search(work)
        chosen = work["hypotheses"][best]
        gains[s] = chosen["score"] - old_score
        if count + MAX_SPIKES + size // LANES > len(out) or (tenable and gains[s] < -_DRIFTED):
            continue
        for k in range(first, last):
            replaced[k] = True
            add_wave(flat, origin * channels, residual.size, spikes[k], waves, 1.0)
        for i in range(chosen["count"]):
            write_verdict(work, best, i, offset, out[count + i], waves, slot)
            add_wave(flat, origin * channels, residual.size, out[count + i], waves, -1.0)
            slot += 1
        low_cell, high_cell = (int(low) - origin) // per_cell, (int(high) - origin) // per_cell + 2
        written = count + chosen["count"]
        noted = note_unexplained(work, residual, whole, origin, low_cell, high_cell, out, count, written)
        for k in range(written, noted):
            if low <= out[k]["anchor"] < high:
                out[written] = out[k]
                written += 1
        count = written
    return count
